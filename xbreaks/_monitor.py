"""The monitor's labelled face: checked xarray pieces in, a table of alarms out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._core.settings import Settings
from xbreaks._core.var import sizes
from xbreaks._environment import require_memory
from xbreaks._inputs.labels import coord_along
from xbreaks._inputs.matching import some
from xbreaks._inputs.options import checked_number, checked_settings, flag, with_defaults
from xbreaks._inputs.recordings import ChannelDim, Data, Recordings
from xbreaks._inputs.time import TimeAxis, checked_index
from xbreaks._version import version_stamp

if TYPE_CHECKING:
    from xbreaks._core.monitoring.baseline import Alarm

_MAX_SCORES = 2_000_000  # that a monitor watches
_BYTES_PER_SCORE = 1000  # while it learns


class Monitor:
    """Watch arriving samples, and raise an alarm soon after their links, level or noise change.

    It allows for any cycle of a fixed period that turns five times in the history. The alarms do
    not depend on how the samples are cut into pieces. A monitor can be pickled, and resumed with
    the same version of xbreaks or a later one.

    Parameters
    ----------
    history : xarray.DataArray or xarray.Dataset
        One recording with no break in it, and NaN where missing. It needs ``28 + 12 * lags``
        samples, and some hundreds are better. Only the last 65,536 are read.
    lags : int or "auto"
        The order of the autoregression.
    run_length : float
        The least mean number of samples between false alarms. By default 10,000.
    relearn : bool
        After an alarm, learn the new regime from the next samples, and watch that. With ``False``
        the history stays the baseline: each departure from it raises one alarm, and the monitor
        is ready again when the data are back to normal.
    dim, channel_dim
        As in ``detect``.

    See Also
    --------
    xbreaks.Monitor.update : Take in new samples.
    xarray.DataArray.breaks.detect : Find the breaks in a whole recording.

    Examples
    --------
    >>> data = xbreaks.simulate("paper1", n_samples=3000, breaks=[1500, 2200])["data"]
    >>> monitor = xbreaks.Monitor(data[:1000])
    >>> monitor.update(data[1000:])["break_index"].tolist()
    [1500, 2200]
    """

    def __init__(
        self,
        history: Data,
        lags: int | Literal["auto"] = 1,
        run_length: float = 10_000,
        *,
        relearn: bool = True,
        dim: str = "time",
        channel_dim: ChannelDim = None,
    ) -> None:
        """Check the options and the history, and learn the first baseline from it."""
        # Imported here, so that `import xbreaks` does not load numba.
        from xbreaks._core.monitoring.fixed_watch import FixedWatch
        from xbreaks._core.monitoring.watch import Watch

        recording = _one_recording(history, dim, channel_dim)
        time = TimeAxis.of(history, dim)
        self._settings = checked_settings(with_defaults({"lags": lags}, {}), time)
        self._run_length = checked_number("run_length", run_length, 1, " of samples")
        self._dim, self._channel_dims = dim, recording.channel_dims
        _check_size(recording, self._settings)
        self._channels = pd.Index(recording.channel_labels().values)
        kind = Watch if flag("relearn", relearn) else FixedWatch
        values = self._end_of(history)
        _check_history(values, self._settings)
        first = recording.n_samples - len(values)
        self._watch = kind(values, first, self._settings, self._run_length)
        self._has_times = coord_along(history, dim) is not None
        self._times = time.index[-self._watch.capacity :].copy(deep=True)
        self._no_alarms = self._table([], self._times)

    @property
    def n_samples(self) -> int:
        """The samples so far, with the history and the missing ones: the index of the next."""
        return self._watch.n_seen

    @property
    def is_learning(self) -> bool:
        """Whether it is learning a new regime after an alarm, and so cannot raise another."""
        return self._watch.is_learning

    @property
    def is_departed(self) -> bool:
        """With ``relearn=False``, whether the departure that raised the last alarm goes on."""
        return self._watch.is_departed

    def update(self, new_samples: Data) -> pd.DataFrame:
        """Take in the next samples, and return the alarms that they raise.

        Parameters
        ----------
        new_samples : xarray.DataArray or xarray.Dataset
            Any number of samples with the history's channels, and later times. NaN is skipped.

        Returns
        -------
        pandas.DataFrame
            A row for each alarm. ``alarm_index`` and ``alarm_time`` are the sample that raised
            it, and ``break_index`` and ``break_time`` the estimate of the change's first sample.
            Indices count from the history's first sample. ``score`` is the evidence over its
            threshold, so above 1. ``top_channel`` is the channel with the most evidence.

        Raises
        ------
        ValueError
            If the channels are not the history's, the times do not go forward, or a value is
            infinite. The monitor is then as it was before the call, as it is after an interrupt.

        See Also
        --------
        xbreaks.Monitor : Learn from a history.

        Examples
        --------
        >>> data = xbreaks.simulate("paper1", n_samples=3000, breaks=[1500, 2200])["data"]
        >>> monitor = xbreaks.Monitor(data[:1000])
        >>> len(monitor.update(data[1000:1400])), len(monitor.update(data[1400:1600]))
        (0, 1)
        """
        piece = self._with_time_dim(new_samples)
        recording = _one_recording(piece, self._dim, self._channel_dims)
        order = self._channel_order(pd.Index(recording.channel_labels().values))
        if not recording.n_samples:
            return self._no_alarms.copy()
        before, times = self._times, self._times_with(piece)
        values = self._values(recording, order)
        undo = self._watch.checkpoint(len(values))
        try:
            alarms = self._watch.update(values)
            self._times = times[-self._watch.capacity :].copy(deep=True)
            return self._table(alarms, times) if alarms else self._no_alarms.copy()
        except BaseException:  # Ctrl-C too
            undo()
            self._times = before
            raise

    def __repr__(self) -> str:
        state = "learning" if self.is_learning else "departed" if self.is_departed else "watching"
        return (
            f"<xbreaks.Monitor {state} after {self.n_samples:,} samples: "
            f"channels={len(self._channels)}, lags={self._settings.lags!r}, "
            f"run_length={self._run_length:,.0f}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        # First, so that an older xbreaks warns before it fails on a class that it lacks.
        return {"_stamp": None, **vars(self)} | {"_stamp": version_stamp("Monitor")}

    def _end_of(self, history: Data) -> np.ndarray:
        """The history's values, read backwards until there are as many as can be kept."""
        from xbreaks._core.monitoring.watch import MAX_KEPT

        parts: list[np.ndarray] = []
        stop, n_observed = history.sizes[self._dim], 0
        while not parts or (stop > 0 and n_observed < MAX_KEPT):
            start = max(stop - MAX_KEPT, 0)
            part = history.isel({self._dim: slice(start, stop)})
            recording = Recordings.of(part, self._dim, self._channel_dims)
            parts.insert(0, self._values(recording, first=start))
            stop, n_observed = start, n_observed + _count_observed(parts[0])
        return np.concatenate(parts)

    def _with_time_dim(self, piece: Data) -> Data:
        """One sample, as ``data.isel(time=i)`` gives it, has lost its time dimension."""
        if not isinstance(piece, xr.DataArray | xr.Dataset) or self._dim in piece.dims:
            return piece
        if self._dim in piece.coords and not piece[self._dim].ndim:
            times = pd.Index([piece[self._dim].variable.data[()]])
            if getattr(self._times, "tz", None) and piece[self._dim].dtype.kind == "M":
                times = pd.to_datetime(times, utc=True)  # xarray leaves one sample's time in UTC
            piece = piece.drop_vars(self._dim).expand_dims(self._dim)
            return piece.assign_coords({self._dim: times})
        if set(piece.dims) == set(self._channel_dims):
            return piece.expand_dims(self._dim)
        raise ValueError(
            f"The new samples have the dimensions {list(piece.dims)}, and the history's time is "
            f"{self._dim!r}. Rename theirs to match."
        )

    def _channel_order(self, given: pd.Index) -> np.ndarray | slice:
        """Where each of the history's channels is among those `given`."""
        known = self._channels
        if given.equals(known):
            return slice(None)
        differences = {"lack": known[~known.isin(given)], "add": given[~given.isin(known)]}
        faults = [f"{verb} {some(labels)}" for verb, labels in differences.items() if len(labels)]
        if not faults and known.is_unique and given.is_unique:
            return given.get_indexer(known)
        raise ValueError(
            f"The new samples must have the history's channels, but they "
            f"{' and '.join(faults) or 'repeat some in another order'}. Select and name the "
            "channels as in the history, with NaN for one that is absent, or start a new Monitor."
        )

    def _times_with(self, piece: Data) -> pd.Index:
        """The labels that are kept, followed by the piece's."""
        dim, kept = self._dim, self._times
        coord = coord_along(piece, dim)
        if (coord is not None) != self._has_times:
            raise ValueError(
                f"The history has a coordinate {dim!r}, and the new samples have none. Assign one."
                if self._has_times
                else f"The new samples have a coordinate {dim!r}, and the history has none. "
                f"Pass new_samples.drop_vars({dim!r})."
            )
        if coord is None:
            return pd.RangeIndex(kept[0], self.n_samples + piece.sizes[dim])
        given = checked_index(coord.to_index(), dim)
        if getattr(given, "tz", None) and getattr(kept, "tz", None):
            given = given.tz_convert(kept.tz)
        try:
            follows = given[0] > kept[-1]
        except TypeError:
            raise TypeError(
                f"The new samples' times, such as {given[0]!r}, are of another kind than the "
                f"history's, such as {kept[-1]!r}. Convert them."
            ) from None
        if not follows:
            raise ValueError(
                f"The new samples start at {dim}={given[0]}, but the monitor has seen up to "
                f"{kept[-1]}. Pass only later samples."
            )
        return kept.append(given)

    def _values(
        self, recording: Recordings, order: np.ndarray | slice = slice(None), first: int = 0
    ) -> np.ndarray:
        values = np.asarray(recording.values(), dtype=np.float64)[:, order]
        if np.isinf(values).any():
            sample, channel = np.argwhere(np.isinf(values))[0]
            raise ValueError(
                f"There are infinite values, as at sample {first + sample} of channel "
                f"{some(self._channels[[channel]])}. Mark them as missing with "
                "`data.where(np.isfinite(data))`."
            )
        return values

    def _table(self, alarms: list[Alarm], times: pd.Index) -> pd.DataFrame:
        """A row for each of `alarms`. `times` are the labels of the latest samples."""
        raised, onset, score, channel = np.reshape(alarms, (-1, 4)).T
        raised, onset = raised.astype(np.int64), onset.astype(np.int64)
        first = self.n_samples - len(times)
        return pd.DataFrame(
            {
                "alarm_index": raised,
                "alarm_time": times[raised - first],
                "break_index": onset,
                "break_time": times[onset - first],
                "score": score,
                "top_channel": self._channels[channel.astype(np.int64)],
            }
        )


def _one_recording(data: Data, dim: str, channel_dim: ChannelDim) -> Recordings:
    recording = Recordings.of(data, dim, channel_dim)
    if recording.batch:
        name = next(iter(recording.batch))
        raise ValueError(
            f"A Monitor watches one recording, and this has several along {name!r}. Make a "
            f"Monitor for each, or make it with channel_dim={[*recording.channel_dims, name]}."
        )
    return recording


def _check_size(recording: Recordings, settings: Settings) -> None:
    from xbreaks._core.monitoring.scores import count_scores

    n_channels = recording.n_channels
    lags = sizes.max_lags(recording.n_samples, n_channels, settings)
    cure = "Use fewer channels or lags, and check that dim= names the dimension of time."
    n_scores = count_scores(n_channels, lags)
    if n_scores > _MAX_SCORES:
        raise ValueError(
            f"{n_channels:,} channels with lags={lags} have too many links to watch. {cure}"
        )
    needed = _BYTES_PER_SCORE * n_scores + 8 * sizes.gram_bytes(n_channels, lags)
    require_memory(needed, f"A Monitor of {n_channels:,} channels with lags={lags}", cure)


def _count_observed(values: np.ndarray) -> int:
    return int((~np.isnan(values)).any(axis=1).sum())


def _check_history(values: np.ndarray, settings: Settings) -> None:
    from xbreaks._core.monitoring.watch import shortest_history

    count, needed = _count_observed(values), shortest_history(settings)
    if count < needed:
        raise ValueError(
            f"The history has {count} samples with values, and lags={settings.lags!r} needs "
            f"{needed}. Use a longer history or fewer lags."
        )
    if not (np.fmin.reduce(values) < np.fmax.reduce(values)).any():
        raise ValueError(
            "Every channel of the history is constant, so there is nothing to learn. "
            "Check that the right variable and time range are selected."
        )
