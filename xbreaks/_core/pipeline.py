"""The three stages for any model: candidates, screening and estimation.

`values` is a stack of recordings, with NaN for missing samples, and is never written to. A list of
records has one for each recording, and the breaks in a record are positions. A fault raises
`RecordingError`, and recordings that cannot stay together raise `NotAlikeError`.
"""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from .arrays import distinct
from .data.samples import Margins, Numbering
from .data.stack import Values
from .model import Search, Stages, model_of
from .outcomes import Fields, Record, RecordingError, Status, common, statuses, updated
from .regression.model import StatedRegression
from .search.selection import Criterion, path_fields, require_room, select_breaks, with_room
from .settings import Map, Settings, serial_map


def detect(values: Values, settings: Settings, run: Map = serial_map) -> list[Record]:
    """Run the three stages, sharing the work that they have in common."""
    stages = model_of(settings).open(values, run)
    records = stage_one(stages, settings)
    records = stage_two(stages, settings, records)
    return _stage_three(stages, settings, records)


def find_candidates(
    values: Values, settings: Settings, run: Map, *, return_path: bool
) -> list[Record]:
    """Stage one alone."""
    return stage_one(model_of(settings).open(values, run), settings, return_path=return_path)


def screen(values: Values, earlier: list[Record], settings: Settings, run: Map) -> list[Record]:
    """Stage two alone, on each `earlier` record's sorted `candidate_index`."""
    return stage_two(model_of(settings).open(values, run), settings, earlier)


def fit(
    values: Values, earlier: list[Record], settings: Settings, run: Map = serial_map
) -> list[Record]:
    """Stage three alone, at each `earlier` record's sorted `break_index`."""
    return _stage_three(model_of(settings).open(values, run), settings, earlier)


def penalty_path(values: Values, settings: Settings, run: Map) -> list[Record]:
    """Stage one, and then stage two at every penalty."""
    stages = model_of(settings).open(values, run)
    return stage_two_path(stages, settings, stage_one(stages, settings))


def stability(values: Values, settings: Settings, run: Map) -> list[Record]:
    """The test of no break, which only a regression has."""
    stages = StatedRegression(settings).open(values, run)
    return updated([stages.fields] * len(stages.timeline.numbering.starts), stages.stability())


def stage_one(search: Search, settings: Settings, *, return_path: bool = False) -> list[Record]:
    """Propose more breaks than there are, with the true ones among them."""
    timeline, n_breaks = search.timeline, settings.n_breaks or 0
    numbering = timeline.numbering
    require_room(numbering, search.min_size, n_breaks)
    found, fields = search.candidates(return_path=return_path)
    found = with_room(found, numbering, search.min_size, n_breaks)
    fields["candidate_index"] = numbering.apart(timeline.position(found), found)
    return updated([search.fields] * numbering.n_recordings, fields)


def stage_two(search: Search, settings: Settings, earlier: list[Record]) -> list[Record]:
    """Keep the candidates with the least total of segment costs and penalties, and score them."""
    numbering, channel_used = search.timeline.numbering, search.fields["channel_used"]
    criterion = _criterion(search, settings, earlier)
    chosen = select_breaks(criterion, settings, search.min_size)
    contribution = np.zeros((len(chosen.breaks), len(channel_used)))
    contribution[:, channel_used] = chosen.contribution
    ic_n_breaks, ic = zip(*chosen.ic, strict=True)
    fields: Fields = {
        "status": statuses(converged=criterion.converged(), capped=chosen.capped),
        "n_breaks": numbering.count(chosen.breaks),
        "break_index": numbering.apart(search.timeline.position(chosen.breaks), chosen.breaks),
        "break_score": numbering.apart(chosen.score, chosen.breaks),
        "break_contribution": numbering.apart(contribution, chosen.breaks),
        "omega": criterion.omega,
        "ic_n_breaks": ic_n_breaks,
        "ic": ic,
    }
    return updated(earlier, _for_all(search.fields | criterion.fields) | fields)


def stage_two_path(search: Search, settings: Settings, earlier: list[Record]) -> list[Record]:
    """Stage two at every penalty. A path that ends above the default penalty is capped."""
    criterion = _criterion(search, settings, earlier)
    fields = path_fields(criterion, settings.max_breaks, search.timeline)
    is_capped = np.array([lower[-1] > 1 for lower in fields["penalty_lower"]])
    fields["status"] = statuses(converged=criterion.converged(), capped=is_capped)
    return updated(earlier, fields)


class Estimates(NamedTuple):
    """The fields of stage three. The arrays run on from one recording of the stack to the next."""

    by_break: dict[str, np.ndarray]
    by_segment: dict[str, np.ndarray]
    by_recording: Fields

    def fields(self, numbering: Numbering, breaks: np.ndarray) -> Fields:
        """Each recording's part, if the stack has these `breaks`."""
        starts = numbering.segments_of(breaks)[:, 0]
        return {
            "n_breaks": numbering.count(breaks),
            **{name: numbering.apart(values, breaks) for name, values in self.by_break.items()},
            **{name: numbering.apart(values, starts) for name, values in self.by_segment.items()},
            **self.by_recording,
        }


def estimate(
    stages: Stages,
    settings: Settings,
    breaks: np.ndarray,
    positions: np.ndarray,
    is_known: np.ndarray,
    intervals: np.ndarray | None = None,
) -> Estimates:
    """Trim the uncertain samples around each break, and fit the model to what is left.

    The `breaks` are samples, and were given as these `positions`. Their (break, 2) `intervals` are
    samples too, and are found here unless they are given.
    """
    timeline, numbering = stages.timeline, stages.timeline.numbering
    if intervals is None:
        intervals = stages.intervals(breaks) if len(breaks) else np.empty((0, 2), dtype=np.int64)
    radius = settings.tuning.radius
    if radius is None:
        margins = stages.margins(breaks, np.abs(intervals - breaks[:, None]), is_known)
    else:
        margins = Margins(np.full(intervals.shape, radius), np.full(numbering.n_recordings, radius))
    ranges = margins.trimmed(numbering, breaks, stages.min_samples)
    by_segment, by_recording = stages.estimate(ranges)

    lower, upper = timeline.interval_positions(intervals).T
    kind = stages.kinds(breaks) if len(breaks) else breaks
    by_break = {
        "break_index": positions,
        "break_lower": lower,
        "break_upper": upper,
        "break_kind": kind,
    }
    # A segment starts and stops at the very positions that were given.
    edges = timeline.position(numbering.segments_of(breaks))
    before = numbering.segment_before(breaks)
    edges[before, 1] = edges[before + 1, 0] = positions
    by_segment |= {
        "segment_start": edges[:, 0],
        "segment_stop": edges[:, 1],
        "fit_start": timeline.position(ranges[:, 0]),
        "fit_stop": timeline.position(ranges[:, 1] - 1) + 1,
    }
    by_break["break_magnitude"] = stages.magnitudes(breaks, by_segment)
    by_recording |= _for_all(stages.fields) | {"radius": margins.radius}
    return Estimates(by_break, by_segment, by_recording)


def known_breaks(records: list[Record]) -> np.ndarray:
    """Which of all their breaks the user gave. Only a break that a search found has a score."""
    scores = [one.get("break_score", np.full(len(one["break_index"]), np.nan)) for one in records]
    return np.isnan(np.concatenate(scores))


def _stage_three(stages: Stages, settings: Settings, earlier: list[Record]) -> list[Record]:
    index = [record["break_index"] for record in earlier]
    numbering, breaks = stages.timeline.numbering, stages.timeline.samples_of(index)
    _require_samples_between(breaks, numbering, index[0])
    found = estimate(stages, settings, breaks, np.concatenate(index), known_breaks(earlier))
    return updated(earlier, found.fields(numbering, breaks))


def _criterion(search: Search, settings: Settings, earlier: list[Record]) -> Criterion:
    timeline = search.timeline
    require_room(timeline.numbering, search.min_size, settings.n_breaks or 0)
    candidates = timeline.samples_of([record["candidate_index"] for record in earlier])
    return search.criterion(distinct(candidates))


def _for_all(record: Record) -> Fields:
    return {name: repeat(value) for name, value in record.items()}


def _require_samples_between(breaks: np.ndarray, numbering: Numbering, index: np.ndarray) -> None:
    """Refuse an empty segment. The error names one of the first recording's positions, `index`."""
    is_at_fault = np.diff(numbering.splits_of(breaks)) == 0
    if common(numbering.count(breaks[is_at_fault.any(axis=1)]) > 0):
        # The first break that has nothing before it, or else the last, which has nothing after.
        own = is_at_fault[: len(index), 0]
        raise RecordingError(
            f"The break at {index[own.argmax() if own.any() else -1]} leaves a segment whose "
            "samples are all missing. Drop that break.",
            Status.BREAKS_DO_NOT_FIT,
        )
