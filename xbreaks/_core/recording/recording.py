"""The first pass over a recording: its holes, its live channels and their scales."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from ..limits import TILE_OVERLAP, fewest_samples, is_held, tile_edges
from ..outcomes import RecordingError, Status
from ..settings import Map, Settings, Source
from .series import Cleaned, Scaling, Series, Spread, clean, series_of
from .tiles import ArraySource, HeldTiles, StreamedTiles, Tiles, itself

Item = TypeVar("Item")

_STRETCHES, _STRETCH_ROWS = 16, 1024  # the excerpt that stands for a long recording


class Timeline(NamedTuple):
    """The runs of samples between holes."""

    first: np.ndarray  # (run + 1,) each run's first sample, and then the number of samples
    start: np.ndarray  # (run,) the position of that sample

    @classmethod
    def of(cls, runs: np.ndarray) -> Timeline:
        """From the (run, 2) positions at which runs start and stop. They may touch or overlap."""
        start, stop = runs[runs[:, 0].argsort()].T
        stop = np.maximum.accumulate(stop)
        after_hole = np.concatenate([[True], start[1:] > stop[:-1], [True]])
        start, stop = start[after_hole[:-1]], stop[after_hole[1:]]
        return cls(np.concatenate([[0], np.cumsum(stop - start)]), start)

    @property
    def runs(self) -> np.ndarray:
        return np.column_stack([self.start, self.start + np.diff(self.first)])

    def position(self, samples: np.ndarray) -> np.ndarray:
        """The position of each sample. The number of samples gives that after the last."""
        run = self.first[:-1].searchsorted(samples, "right") - 1
        return self.start[run] + samples - self.first[run]

    def sample_at(self, positions: np.ndarray) -> np.ndarray:
        """The first sample at or after each position."""
        run = np.maximum(self.start.searchsorted(positions, "right") - 1, 0)
        past = np.maximum(positions - self.start[run], 0)
        return np.minimum(self.first[run] + past, self.first[run + 1])

    def interval_positions(self, intervals: np.ndarray) -> np.ndarray:
        """For the (break, 2) ends of intervals. A break after a hole could be anywhere in it."""
        lower, upper = intervals.T
        return np.column_stack([self.position(lower - 1) + 1, self.position(upper)])

    def n_with_history(self, lags: int) -> int:
        """How many samples follow `lags` others with no hole between."""
        return int(np.maximum(self.first[1:] - self.first[:-1] - lags, 0).sum())


@dataclass(frozen=True)
class Recording:
    """All that is known of a recording as a whole, and its tiles."""

    tiles: Tiles[Series]
    edges: np.ndarray  # (tile + 1,) the samples between which each tile is in charge
    timeline: Timeline
    scaling: Scaling
    exog_scaling: Scaling | None
    n_positions: int  # the input's length
    n_exog: int  # the input's known drivers, constant ones too

    @property
    def n_samples(self) -> int:
        return int(self.edges[-1])

    @property
    def n_channels(self) -> int:
        return len(self.scaling.scale)

    @property
    def n_trials(self) -> int:
        return len(self.scaling.center)

    @property
    def spans(self) -> dict[int, tuple[int, int]]:
        """The samples that each tile is in charge of, if it has any."""
        spans = enumerate(pairwise(self.edges.tolist()))
        return {number: span for number, span in spans if span[0] < span[1]}

    @property
    def excerpt(self) -> np.ndarray:
        """Evenly spread (range, 2) of bounded total length: all of a short recording."""
        length = max(_STRETCH_ROWS // self.n_trials, 128)
        if self.n_samples <= 2 * _STRETCHES * length:
            return np.array([[0, self.n_samples]])
        starts = np.arange(_STRETCHES) * (self.n_samples - length) // (_STRETCHES - 1)
        return np.column_stack([starts, starts + length])

    def tile_of(self, samples: np.ndarray) -> np.ndarray:
        """The number of the tile that is in charge of each sample."""
        return self.edges.searchsorted(samples, "right") - 1

    def group_by_tile(self, items: Iterable[Item], samples: list[int]) -> dict[int, list[Item]]:
        """The `items` by the tile that is in charge of each one's sample."""
        groups: dict[int, list[Item]] = {}
        for tile, item in zip(self.tile_of(np.array(samples)).tolist(), items, strict=True):
            groups.setdefault(tile, []).append(item)
        return groups

    def by_tile(self, ranges: np.ndarray) -> dict[int, list[tuple[int, int, int]]]:
        """Cut (range, 2) at the tiles' edges. Each piece has its range's number, start and stop."""
        pieces: dict[int, list[tuple[int, int, int]]] = {}
        edges, ends = self.edges.tolist(), self.tile_of(ranges - [0, 1]).tolist()
        for number, ((start, stop), (first, last)) in enumerate(
            zip(ranges.tolist(), ends, strict=True)
        ):
            for tile in range(first, last + 1):
                if (low := max(start, edges[tile])) < (high := min(stop, edges[tile + 1])):
                    pieces.setdefault(tile, []).append((number, low, high))
        return pieces


def open_recording(values: np.ndarray | Source, settings: Settings, run: Map) -> Recording:
    """Survey (time, variable) or (trial, time, variable) values. The last variables are drivers."""
    if isinstance(values, np.ndarray):
        values = ArraySource(values if values.ndim == 3 else values[None], run)
    n_trials, n_positions, n_variables = values.shape
    n_channels, lags = (
        n_variables - settings.n_exog,
        1 if settings.lags == "auto" else settings.lags,
    )
    _require_samples(n_positions, lags)

    edges = tile_edges(n_positions, n_trials * n_variables, settings)
    overlap = max(TILE_OVERLAP, lags)
    spans = np.column_stack([np.maximum(edges[:-1] - overlap, 0), edges[1:] + overlap])
    step = partial(clean, n_channels=n_channels, despike=settings.method == "adaptive")
    offsets = dict(enumerate(spans[:, 0].tolist()))
    cleaned: Tiles[Cleaned] = StreamedTiles(values, spans).then(step, offsets, "reading")
    if len(spans) == 1 or (isinstance(values, ArraySource) and is_held(values.values.size)):
        tiles = cleaned.map(itself, offsets, "reading")
        cleaned = HeldTiles(dict(enumerate(tiles)), run)
    surveys = cleaned.map(_survey, dict(enumerate(pairwise(edges.tolist()))), "reading")
    spreads = [spread for spread, _ in surveys]

    standardize = settings.tuning.standardize
    scaling = Scaling.of(_of_variables(spreads, slice(n_channels)), standardize=standardize)
    exog_scaling = _exog_scaling(_of_variables(spreads, slice(n_channels, None)), standardize)
    timeline = Timeline.of(np.concatenate([runs for _, runs in surveys]))
    _require_samples(int(timeline.first[-1]), lags)
    _require_samples(lags + timeline.n_with_history(lags), lags)

    edges, firsts = timeline.sample_at(edges), timeline.sample_at(spans[:, 0]).tolist()
    jobs = {number: firsts[number] for number in np.flatnonzero(edges[:-1] < edges[1:]).tolist()}
    rescale = partial(series_of, scaling=scaling, exog_scaling=exog_scaling)
    series = cleaned.then(rescale, jobs, "reading")
    return Recording(series, edges, timeline, scaling, exog_scaling, n_positions, settings.n_exog)


def excerpt_series(recording: Recording) -> Series:
    """The excerpt as one series, with holes between its stretches."""
    cuts = recording.tiles.map(_cut, recording.by_tile(recording.excerpt), "candidates")
    parts = [part for cut in cuts for part in cut]
    if len(parts) == 1:
        return parts[0]
    lacking = [np.zeros(part.values.shape, dtype=bool) for part in parts]
    for part, mask in zip(parts, lacking, strict=True):
        mask.flat[part.missing] = True
    return replace(
        parts[0],
        values=np.hstack([part.values for part in parts]),
        missing=np.flatnonzero(np.hstack(lacking)),
        exog=np.hstack([part.exog for part in parts]),
        position=np.concatenate([part.position for part in parts]),
    )


def _cut(series: Series, pieces: list[tuple[int, int, int]]) -> list[Series]:
    if pieces[0][2] - pieces[0][1] == series.n_samples:
        return [series]
    channel, row = np.divmod(series.missing, series.values.shape[1])
    cuts = []
    for _, start, stop in pieces:
        low, high = series.rows_of(start, stop)
        missing = (channel * (high - low) + row - low)[(low <= row) & (row < high)]
        values, exog = series.values[:, low:high].copy(), series.exog[:, low:high].copy()
        position = series.position[start - series.first : stop - series.first].copy()
        cuts.append(Series(values, missing, exog, position, start, series.scaling))
    return cuts


def _survey(cleaned: Cleaned, span: tuple[int, int]) -> tuple[Spread, np.ndarray]:
    """The statistics, and the (run, 2) positions between the holes within `span`."""
    own = cleaned.position[slice(*cleaned.position.searchsorted(span))]
    after_hole = np.flatnonzero(own[1:] - own[:-1] > 1) + 1
    starts = np.concatenate([own[:1], own[after_hole]])
    stops = np.concatenate([own[after_hole - 1], own[-1:]]) + 1
    return cleaned.spread, np.column_stack([starts, stops])


def _of_variables(spreads: list[Spread], part: slice) -> list[Spread]:
    return [Spread(*(statistic[:, part] for statistic in spread)) for spread in spreads]


def _exog_scaling(spreads: list[Spread], standardize: bool) -> Scaling | None:
    """None where no driver varies."""
    if not spreads[0].size.size:
        return None
    try:
        return Scaling.of(spreads, standardize=standardize)
    except RecordingError:
        return None


def _require_samples(count: int, lags: int) -> None:
    if count < fewest_samples(lags):
        raise RecordingError(
            f"Too few samples: lags={lags} needs {fewest_samples(lags)} that follow each other "
            f"without a gap, and the recording has {count}. Use a longer recording or fewer "
            "lags, and check that `dim` names the time dimension.",
            Status.TOO_FEW_SAMPLES,
        )
