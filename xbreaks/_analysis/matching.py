"""Making sure that the data handed to a method is what the result came from.

The rule itself is in `_inputs/matching.py`, since the stages follow it too.
"""

from collections.abc import Hashable

import pandas as pd
import xarray as xr

from xbreaks._analysis.reading import (
    DRAW,
    EDGES,
    batch_dims,
    is_bootstrap,
    labels_along,
    option,
    require_variables,
    select,
)
from xbreaks._inputs.matching import (
    SAME_DATA,
    check_same_recording,
    checked_times,
    paired,
    places_of,
    positions,
    some,
)
from xbreaks._inputs.recordings import Data, Recordings


def matched(result: xr.Dataset, data: Data, *names: str) -> tuple[xr.Dataset, Recordings]:
    """The variables `names` and the data, with the same recordings, channels and times.

    The effects of any drivers come along, for `check_has_exog` and `match_drivers`.
    """
    result = select(result, *EDGES, *names, optional=["exog_coefficients"])
    check_is_data(result, data)
    if is_bootstrap(result) and DRAW not in data.dims:
        data = data.expand_dims({DRAW: result[DRAW].values})
    result = match_recordings(result, data)
    recordings = recordings_of(result, data)
    extra = [dim for dim in batch_dims(result) if dim not in recordings.batch]
    if extra:
        raise ValueError(
            f"The result has a dimension {extra[0]!r} that data lacks. "
            f"Select the recording first, as in result.isel({extra[0]}=0)."
        )
    # Unlike its breaks, the model of a single channel does not serve for another.
    check_same_recording(result, recordings.data, {recordings.dim, *recordings.channel_dims})
    result = match_channels(result, recordings.channel_coords("target")["target"].to_index())
    return match_times(result, recordings.data), recordings


def check_is_data(result: xr.Dataset, data: Data) -> None:
    """Raise unless `data` is labelled and has the result's time dimension and length."""
    check_has_time(result, data, SAME_DATA)
    dim = option(result, "dim")
    expected = result.attrs["xbreaks_samples"]
    if data.sizes[dim] != expected:
        raise ValueError(
            f"data has {data.sizes[dim]} samples, but the result came from {expected}. {SAME_DATA}"
        )


def check_has_time(result: xr.Dataset, data: Data, cure: str) -> None:
    """Raise unless `data` is labelled and has the result's time dimension."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise TypeError(f"data must be a DataArray or Dataset, not {type(data).__name__}.")
    dim = option(result, "dim")
    if dim not in data.dims:
        raise ValueError(f"data has no dimension {dim!r}, only {list(data.dims)}. {cure}")


def match_recordings(result: xr.Dataset, data: Data) -> xr.Dataset:
    """The result's recordings in the order of `data`, which may hold only some of them."""
    result = paired(result, data, batch_dims(result))
    apart = {option(result, "dim"), "channel", *option(result, "channel_dim")}
    check_same_recording(result, data, apart)
    return result


def match_channels(result: xr.Dataset, channels: pd.Index, cure: str = SAME_DATA) -> xr.Dataset:
    """The result with its channels in the order of `channels`, which must be the same ones."""
    known = labels_along(result, "target")
    if known.equals(channels):
        return result
    order = positions(known, channels, "channel", cure=cure)
    lacking = known.difference(channels, sort=False)
    if len(lacking):
        raise ValueError(f"data lacks the result's channel(s) {some(lacking)}. {cure}")
    return result.isel(target=order, source=order, missing_dims="ignore")


def check_has_exog(result: xr.Dataset, exog: Data | None) -> None:
    """Raise unless drivers are given exactly if the result has some."""
    names = option(result, "exog")
    if names is None and exog is not None:
        raise ValueError(
            "This result was made without drivers. Leave out exog=, or fit their effects first, "
            "as in data.breaks.fit(result, exog=exog)."
        )
    if names is not None and exog is None:
        raise ValueError(
            f"This result was made with the drivers {names}, whose values it does not hold. "
            "Pass them as exog=."
        )


def match_drivers(result: xr.Dataset, recordings: Recordings) -> xr.Dataset:
    """The result with its drivers in the order of those given, which must be the same ones."""
    if not recordings.regressors:
        return result
    require_variables(result, "exog_coefficients")
    known, given = labels_along(result, "regressor"), pd.Index(recordings.regressors)
    has_no_names = any(one.tolist() == list(range(len(one))) for one in (known, given))
    if len(known) != len(given) or not (has_no_names or given.isin(known).all()):
        raise ValueError(
            f"exog holds the drivers {given.tolist()}, and the result has {known.tolist()}. "
            "Pass those that the result was made with."
        )
    return result.isel(regressor=known.get_indexer(given)) if given.isin(known).all() else result


def match_times(result: xr.Dataset, data: Data) -> xr.Dataset:
    """The result, checked against the time axis of `data`.

    One recording is computed and checked now: left lazy, its detection would keep every chunk of
    a long recording waiting in memory. A lazy batch stays lazy, and is checked when its `lags` or
    its `segment_stop` is computed.
    """
    if not batch_dims(result):
        result = result.compute()
    dim = option(result, "dim")
    names = ("lags", "segment_stop")
    return result.assign(
        {name: checked_times(result[name].variable, result, data, dim) for name in names}
    )


def recordings_of(result: xr.Dataset, data: Data) -> Recordings:
    """`data` with its dimensions in the parts that they played in the detection.

    Where the result was selected from a batch and `data` is still the whole study, the same
    selection is made.
    """
    dim = option(result, "dim")
    channel_dims = [name for name in option(result, "channel_dim") if name in data.dims]
    pool = option(result, "pool") if option(result, "pool") in data.dims else None
    selection = {
        name: _position_of_selected(result, data, name)
        for name in Recordings.of(data, dim, channel_dims, pool).batch
        if name not in batch_dims(result)
    }
    return Recordings.of(data.isel(selection), dim, channel_dims, pool)


def _position_of_selected(result: xr.Dataset, data: Data, dim: Hashable) -> int:
    if data.sizes[dim] == 1:
        return 0
    found = places_of(result, data, dim)
    if len(found) == 1:
        return int(found[0])
    raise ValueError(
        f"data has a dimension {dim!r} that the result lacks. "
        f"Select the result's recording first, as in data.isel({dim}=0)."
    )
