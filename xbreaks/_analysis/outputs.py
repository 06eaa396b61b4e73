"""Running a function of plain arrays on each recording, and labelling what it returns."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from xbreaks._analysis.notices import Notices, recording_numbers, warn_at_once
from xbreaks._analysis.reading import Inputs, batch_dims, per_recording_many


class Output(NamedTuple):
    """A variable that is returned. `dims` come after the batch dimensions."""

    dims: tuple[str, ...]
    long_name: str


def labelled(
    function: Callable[..., tuple],
    inputs: Inputs,
    outputs: Mapping[str, Output],
    result: xr.Dataset,
    sizes: Mapping[str, int],
) -> xr.Dataset:
    """The `outputs` of `function`, with the coordinates of `result`. Lazy if any input is.

    `sizes` has the dimensions that are not the result's. The function is handed `notify`, for its
    warnings: each is issued once, or when a lazy output is computed.
    """
    check_free(result, *outputs, *(sizes.keys() - {"breakpoint"}))
    dims = {dim for output in outputs.values() for dim in output.dims}
    wanted = {dim: sizes[dim] if dim in sizes else result.sizes[dim] for dim in dims}
    notices = Notices(result)
    if any(array.chunks is not None for array, _ in inputs):
        function = partial(function, notify=warn_at_once)
    else:
        function, inputs = notices.collecting(function), [*inputs, (recording_numbers(result), ())]
    arrays = per_recording_many(
        partial(_as_returned, function),
        inputs,
        # As in `fields`, an empty dimension holds one place of padding meanwhile.
        [{dim: max(wanted[dim], 1) for dim in output.dims} for output in outputs.values()],
        float,
    )
    notices.issue()
    variables = {
        name: array.transpose(*batch_dims(result), ...).assign_attrs(long_name=output.long_name)
        for (name, output), array in zip(outputs.items(), arrays, strict=True)
    }
    found = xr.Dataset(variables).isel({dim: slice(size) for dim, size in wanted.items()})
    return found.assign_coords(coords_along(result, *found.dims))


def _as_returned(function: Callable[..., tuple], *arguments: Any) -> Any:
    """xarray wants a single output outside its tuple."""
    found = function(*arguments)
    return found if len(found) > 1 else found[0]


def coords_along(result: xr.Dataset, *dims: Hashable) -> Mapping[Any, Any]:
    """The result's coordinates that have no other dimension."""
    coords = result.coords.to_dataset()
    return coords.drop_dims([dim for dim in coords.dims if dim not in dims]).coords


def check_free(result: xr.Dataset, *names: str) -> None:
    """Raise if the recordings have a dimension or coordinate of a name that the output needs."""
    for name in names:
        if name in result.dims or name in result.coords:
            raise ValueError(
                f"The result has a dimension or coordinate {name!r}, and this method needs that "
                f"name for itself. Rename it first, in the data too: .rename({name}='{name}_')."
            )
