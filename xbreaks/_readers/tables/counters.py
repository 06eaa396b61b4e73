"""Columns of numbers that count rows or time, and so are no signal."""

import re

import numpy as np
import pandas as pd

from xbreaks._readers.tables.calendar import is_part_of
from xbreaks._readers.tables.dates import EPOCHS, epoch_of, runs_one_way

_TIME_WORD = re.compile(
    r"(date|sys|system|up)?time(stamp)?s?|stamp|date|epoch|unix|utc|ts|elapsed|millis|micros|m?jd"
)
_COUNT_WORD = re.compile(
    r"index|idx|samples?|counter|cnt|seq|sequence|record|row|packet|frame|instant|id|no|nr"
)
_MONTH = 32 * 86_400e6  # in microseconds
_SECONDS_PER_UNIT = np.array([1e-9, 1e-6, 1e-3, 1, 60, 3600, 86_400])
ENOUGH_ROWS = 10  # for values alone to show what a column is


def is_time_stamp(name: str, values: pd.Series) -> bool:
    """Whether `values` run one way, where seconds since 1970 or the like would be."""
    kind = epoch_of(values)
    if not kind:
        return False
    # A population can be as large, but grows by more from row to row than samples lie apart.
    pace = np.ptp(values) / len(values) * EPOCHS[kind][1]
    return pace > 0 and (_has_word(name, _TIME_WORD) or (runs_one_way(values) and pace < _MONTH))


def why_no_signal(name: str, values: pd.Series, times: pd.Series | None) -> str | None:
    """What the column does in place of measuring, if anything."""
    if len(values) < 3 or values.hasnans:
        return None
    is_judged = len(values) >= ENOUGH_ROWS
    if times is not None and times.dtype.kind == "M" and is_part_of(times, name, values, is_judged):
        return "is a part of the date"
    if _counts(values, is_named=_has_word(name, _COUNT_WORD)):
        return "only counts the samples"
    if times is None or values.nunique() < 2 or not runs_one_way(values):
        return None
    is_dated = times.dtype.kind in "mM"
    is_clock = is_judged and _keeps_pace(values, times) if is_dated else is_time_stamp(name, values)
    return "tells the time again" if is_clock or _has_word(name, _TIME_WORD) else None


def _keeps_pace(values: pd.Series, times: pd.Series) -> bool:
    """Whether `values` follow `times` in some unit, to within 2% of their span."""
    seconds = (times - times.min()).dt.total_seconds().to_numpy()
    errors = np.abs(np.outer(_SECONDS_PER_UNIT, values - values.min()) - seconds).max(axis=1)
    return bool(errors.min() < 0.02 * seconds.max())


def _has_word(name: str, pattern: re.Pattern[str]) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)  # also of SampleIndex
    return any(pattern.fullmatch(word.lower()) for word in words)


def _counts(values: pd.Series, is_named: bool) -> bool:
    """Whether `values` move by one, but where they wrap or a sample was lost."""
    steps = np.diff(values.to_numpy(float))
    if not is_named:
        return len(values) >= ENOUGH_ROWS and max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.9
    moves = steps[steps != 0]  # the samples of a packet share its number
    if len(moves) < 2 or (moves % 1).any():
        return False
    step = np.median(moves) if moves.min() < 0 else 1  # one that wraps may count in twos
    return bool(np.mean(moves == step) >= 0.75)
