"""The first pass over a stack of recordings: their holes, their live channels and their scales."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import distinct, ragged_arange
from ..outcomes import RecordingError, common
from ..settings import Map, Settings, Source
from .samples import Numbering, Timeline
from .series import Cleaned, Scaling, Series, Summary, clean, series_of
from .tiles import TILE_OVERLAP, ArraySource, HeldTiles, StreamedTiles, Tiles, is_held, itself

Values = np.ndarray | Source  # (recording, trial, time, variable), or one recording in spans

# The excerpt that stands for a long recording has so many stretches, of so many rows each.
_STRETCHES, _STRETCH_ROWS = 16, 1024
_MIN_STRETCH = 128  # samples, however many trials there are


class Pieces(NamedTuple):
    """The parts of some ranges that lie in one tile."""

    number: np.ndarray  # (piece,) of its range
    owner: np.ndarray  # (piece,)
    ranges: np.ndarray  # (piece, 2) samples, counted within the recording


@dataclass(frozen=True)
class Stack:
    """All that is known of some recordings as wholes, and their tiles."""

    tiles: Tiles[Series]
    edges: np.ndarray  # (tile + 1,) the samples within a recording between which each is in charge
    timeline: Timeline
    scaling: Scaling
    exog_scaling: Scaling | None
    n_positions: int  # the input's length
    n_exog: int  # the input's known drivers, constant ones too

    @property
    def numbering(self) -> Numbering:
        return self.timeline.numbering

    @property
    def n_samples(self) -> int:
        return self.numbering.n_samples

    @property
    def n_channels(self) -> int:
        return self.scaling.center.shape[2]

    @property
    def n_trials(self) -> int:
        return self.scaling.center.shape[1]

    @property
    def spans(self) -> dict[int, tuple[int, int]]:
        """The samples that each tile is in charge of, if it has any."""
        spans = enumerate(pairwise(self.edges.tolist()))
        return {number: span for number, span in spans if span[0] < span[1]}

    @property
    def excerpt(self) -> dict[int, Pieces]:
        """Evenly spread stretches of bounded total length, by tile: all of a short recording."""
        length = max(_STRETCH_ROWS // self.n_trials, _MIN_STRETCH)
        if self.n_samples <= 2 * _STRETCHES * length:
            return self.by_tile(np.array([[0, self.n_samples]]))
        starts = np.arange(_STRETCHES) * (self.n_samples - length) // (_STRETCHES - 1)
        return self.by_tile(np.column_stack([starts, starts + length]))

    def places_by_tile(self, samples: np.ndarray) -> dict[int, np.ndarray]:
        """The places among `samples` of those that each tile is in charge of."""
        return _places_of(self._tile_of(self.numbering.within(samples)))

    def by_tile(self, ranges: np.ndarray) -> dict[int, Pieces]:
        """Cut (range, 2) samples at the tiles' edges. A tile with no piece is left out."""
        owner, within = self.numbering.owner(ranges[:, 0]), self.numbering.within(ranges)
        first, last = self._tile_of(within - [0, 1]).T
        n_tiles = np.maximum(last + 1 - first, 0)
        number, tile = np.arange(len(ranges)).repeat(n_tiles), ragged_arange(first, n_tiles)
        cut = np.maximum(within[number], self.edges[tile, None])
        cut = np.minimum(cut, self.edges[tile + 1, None])
        has_samples = cut[:, 0] < cut[:, 1]
        number, cut = number[has_samples], cut[has_samples]
        return {
            one: Pieces(number[places], owner[number[places]], cut[places])
            for one, places in _places_of(tile[has_samples]).items()
        }

    def _tile_of(self, within: np.ndarray) -> np.ndarray:
        return self.edges.searchsorted(within, "right") - 1


def stack_of_one(values: np.ndarray | Source) -> Values:
    """From the values of one recording, as (time, variable) or (trial, time, variable)."""
    if not isinstance(values, np.ndarray):
        return values
    return values[None] if values.ndim == 3 else values[None, None]


def open_stack(
    values: Values, edges: np.ndarray, settings: Settings, run: Map, *, history: int, despike: bool
) -> Stack:
    """Clean and standardise the recordings, in tiles between the positions `edges`.

    Their last `settings.n_exog` variables are drivers. The tiles overlap by at least the `history`
    of samples that a row needs. One pass finds each recording's holes and its summary statistics.
    """
    if isinstance(values, np.ndarray):
        values = ArraySource(values, run)
    _, n_positions, n_variables = values.shape
    n_channels = n_variables - settings.n_exog

    overlap = max(TILE_OVERLAP, history)
    spans = np.column_stack([np.maximum(edges[:-1] - overlap, 0), edges[1:] + overlap])
    step = partial(clean, n_channels=n_channels, despike=despike)
    offsets = dict(enumerate(spans[:, 0].tolist()))
    cleaned: Tiles[Cleaned] = StreamedTiles(values, spans).then(step, offsets, "reading")
    if len(spans) == 1 or (isinstance(values, ArraySource) and is_held(values.values.size)):
        tiles = cleaned.map(itself, offsets, "reading")
        cleaned = HeldTiles(dict(enumerate(tiles)), run)
    surveys = cleaned.map(_survey, dict(enumerate(pairwise(edges.tolist()))), "reading")
    summaries = np.array([summary for summary, _ in surveys]).swapaxes(0, 1)

    standardize = settings.tuning.standardize
    scaling = Scaling.of(Summary(*summaries[..., :n_channels]), standardize=standardize)
    exog_scaling = _exog_scaling(Summary(*summaries[..., n_channels:]), standardize)
    timeline = Timeline.of(np.concatenate([runs for _, runs in surveys]))
    common(timeline.numbering.lengths)

    edges = _common_samples(timeline, edges)
    firsts = _common_samples(timeline, spans[:, 0])
    jobs = {tile: int(firsts[tile]) for tile in np.flatnonzero(edges[:-1] < edges[1:]).tolist()}
    rescale = partial(series_of, scaling=scaling, exog_scaling=exog_scaling)
    series = cleaned.then(rescale, jobs, "reading")
    return Stack(series, edges, timeline, scaling, exog_scaling, n_positions, settings.n_exog)


def excerpt_series(stack: Stack) -> Series:
    """The excerpt as one series, with holes between its stretches."""
    parts = [part for cut in stack.tiles.map(_cut, stack.excerpt, "candidates") for part in cut]
    if len(parts) == 1:
        return parts[0]
    return replace(
        parts[0],
        values=np.concatenate([part.values for part in parts], axis=-1),
        missing=np.flatnonzero(~np.concatenate([part.known for part in parts], axis=-1)),
        exog=np.concatenate([part.exog for part in parts], axis=-1),
        position=np.concatenate([part.position for part in parts], axis=-1),
    )


def _cut(series: Series, pieces: Pieces) -> list[Series]:
    return [series.cut(start, stop) for start, stop in pieces.ranges.tolist()]


def _places_of(tiles: np.ndarray) -> dict[int, np.ndarray]:
    """Where each tile number stands in `tiles`."""
    order, numbers = tiles.argsort(kind="stable"), distinct(tiles)
    bounds = pairwise([*tiles[order].searchsorted(numbers).tolist(), len(tiles)])
    return {one: order[low:high] for one, (low, high) in zip(numbers.tolist(), bounds, strict=True)}


def _common_samples(timeline: Timeline, positions: np.ndarray) -> np.ndarray:
    """The sample at each position, which must be the same within every recording."""
    owner = np.arange(timeline.numbering.n_recordings)[:, None]
    return common(timeline.numbering.within(timeline.sample_at(positions, owner)))


def _survey(cleaned: Cleaned, span: tuple[int, int]) -> tuple[Summary, np.ndarray]:
    """The statistics, and the runs between the holes within `span`, as `Timeline` takes them."""
    position = cleaned.position
    is_first = (span[0] <= position) & (position < span[1])
    is_last = is_first.copy()
    is_joined = is_first[:, :-1] & is_first[:, 1:] & (np.diff(position) == 1)
    is_first[:, 1:] &= ~is_joined
    is_last[:, :-1] &= ~is_joined
    runs = [np.nonzero(is_first)[0], position[is_first], position[is_last] + 1]
    return cleaned.summary, np.column_stack(runs)


def _exog_scaling(summary: Summary, standardize: bool) -> Scaling | None:
    """None where no driver varies."""
    if not summary.n_observed.size:
        return None
    try:
        return Scaling.of(summary, standardize=standardize)
    except RecordingError:
        return None
