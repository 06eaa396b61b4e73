"""From a stated model to its terms on the data's time axis, with all that can be checked early."""

import json
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._core.regression.terms import MIN_OWN_SHARE, Terms, Wave
from xbreaks._core.settings import Regression
from xbreaks._inputs.dates import as_dates, calendar_of, date_units
from xbreaks._inputs.labels import without_zone
from xbreaks._inputs.time import SECONDS_PER_UNIT, TimeAxis, as_duration

_DAY = 86400.0  # seconds
_DAYS_PER_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
_GREGORIAN_YEAR = 365.2425  # days
_YEARS_PER_UNIT = dict.fromkeys(["y", "ys", "a", "yr", "year", "years"], 1.0)
_YEARS_PER_UNIT |= dict.fromkeys(["month", "months"], 1 / 12)
_NYQUIST_TOLERANCE = 0.02  # of the period, since months and quarters are not quite even
_MAX_UNEVENNESS = 0.1  # of the usual step, by which nine in ten steps of an even axis may differ
_MAX_CHECKED_TIMES = 2**14  # on which the waves are told apart


def terms_of(
    model: Regression, time: TimeAxis, regressors: Sequence[Hashable], min_size: str = ""
) -> Terms:
    """The `model`'s terms, if the times can tell them apart. `min_size` is any duration."""
    clock = Clock.of(time)
    waves = _waves(model, clock, even_step(clock.times))
    terms = Terms(clock.times, model.trend, waves, tuple(map(str, regressors)), model.robust)
    _check_names(terms)
    _check_resolved(terms)
    span = clock.span("min_size", min_size) if min_size else 0.0
    return replace(terms, fixed=_fixed(model, terms), min_span=span, min_span_text=min_size)


def recorded_model(result: xr.Dataset) -> Regression | None:
    """The model of the call that made `result`, or None for a VAR."""
    return checked_model(json.loads(result.attrs["xbreaks_options"]).get("model"))


def recorded_terms(result: xr.Dataset, time: TimeAxis, regressors: Sequence[Hashable]) -> Terms:
    """The terms of a regression's `result` at any times, with its drivers in the order given."""
    model, clock = recorded_model(result) or Regression(), Clock.of(time)
    names = set(result["term"].values.tolist())
    waves = tuple(wave for wave in _waves(model, clock, None) if wave.name in names)
    terms = Terms(clock.times, model.trend, waves, tuple(map(str, regressors)), model.robust)
    if set(terms.names) != names:
        raise ValueError("Some of this result's terms are gone. Do not select along 'term'.")
    return replace(terms, fixed=_fixed(model, terms))


def check_same_clock(result: xr.Dataset, time: xr.DataArray) -> None:
    """Raise unless other data's `time` is counted like that of a regression's `result`."""
    own, given = (_counted_in(one.variable) for one in (result["segment_start_time"], time))
    model = recorded_model(result) or Regression()
    is_unknown = "numbers" in (own, given) and "dates" not in (own, given)
    if own != given and not is_unknown and (model.trend or model.seasons):
        raise ValueError(
            f"The result's curves are functions of time in {own}, and the times of data are "
            f"{given}. Give data a coordinate {time.name!r} like the one that they were fitted to."
        )


def _counted_in(times: xr.Variable) -> str:
    if times.dtype.kind in "MOUT" or date_units(times):
        return "dates"
    unit = "s" if times.dtype.kind == "m" else str(times.attrs.get("units", "")).strip().lower()
    return f"units of {SECONDS_PER_UNIT[unit]:g} s" if unit in SECONDS_PER_UNIT else "numbers"


def checked_model(value: Any) -> Regression | None:
    """The option ``model``, which may be a dict."""
    if isinstance(value, Mapping):
        return Regression(**value)
    if value is not None and not isinstance(value, Regression):
        raise TypeError(
            f"model must be an xbreaks.Regression, as in Regression(trend=True), not {value!r}."
        )
    return value


@dataclass(frozen=True)
class Clock:
    """A time axis as real numbers, in the unit that `Terms` describes."""

    axis: TimeAxis
    times: np.ndarray
    seconds: float | None  # in that unit, if it is one of time
    seconds_per_year: float = _GREGORIAN_YEAR * _DAY
    per_number: float | None = 1.0  # units in one of the axis' own, if its labels are numbers

    @classmethod
    def of(cls, axis: TimeAxis) -> Clock:
        """Dates of any calendar become years, and durations seconds."""
        labels = xr.Variable("time", without_zone(axis.index), axis.attrs, fastpath=True)
        unit = str(axis.attrs.get("units", "")).partition(" since ")[0].strip().lower()
        values = as_dates(labels)
        if values.dtype.kind == "m":
            return cls(axis, values / np.timedelta64(1, "s"), 1.0, per_number=None)
        year = _DAY * _DAYS_PER_YEAR.get(calendar_of(values) or "", _GREGORIAN_YEAR)
        seconds = SECONDS_PER_UNIT.get(unit) or _YEARS_PER_UNIT.get(unit, 0) * year or None
        if values.dtype.kind in "iuf":
            return cls(axis, values.astype(np.float64), seconds)
        per_number = seconds / year if seconds and date_units(labels) else None
        return cls(axis, _seconds_since_1970(values) / year, year, year, per_number)

    def span(self, name: str, value: str | float) -> float:
        """The option `name` in the unit of the times."""
        dim = self.axis.dim
        if not isinstance(value, str):
            if self.per_number is None:
                raise ValueError(
                    f"{name}={value:g} has no unit, and {dim!r} holds dates or durations. Give a "
                    "duration, such as '1Y' or '24h'."
                )
            return value * self.per_number
        if self.seconds is None:
            raise ValueError(
                f"{name}={value!r} is a duration, but {dim!r} has no dates and no known unit of "
                f"time. Give a number instead, or give the data a coordinate {dim!r} of dates, or "
                f"set data[{dim!r}].attrs['units'], for example to 's' or 'years'."
            )
        in_years = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)?\s*([A-Za-z]+)\s*", value)
        if in_years and in_years[2].lower() in _YEARS_PER_UNIT:
            years = float(in_years[1] or 1) * _YEARS_PER_UNIT[in_years[2].lower()]
            seconds = years * self.seconds_per_year
        else:
            duration = as_duration(value)
            seconds = 0.0 if duration is None else duration / pd.Timedelta(1, "s")
        if not seconds > 0:
            raise ValueError(
                f"{name}={value!r} is no positive duration. Write one such as '1Y', '6 months', "
                "'7D' or '24h'."
            )
        return seconds / self.seconds


def _seconds_since_1970(dates: np.ndarray) -> np.ndarray:
    if dates.dtype.kind != "M":
        return xr.CFTimeIndex(dates).asi8 / 1e6
    whole = dates.astype("M8[s]")
    return whole.astype(np.int64) + (dates - whole) / np.timedelta64(1, "s")


def even_step(times: np.ndarray) -> float | None:
    """The step of an axis that is even but for a few gaps."""
    steps = np.diff(times)
    if not len(steps):
        return None
    is_usual = np.abs(steps / np.median(steps) - 1) <= _MAX_UNEVENNESS
    return float(steps[is_usual].mean()) if is_usual.mean() >= 0.9 else None


def _waves(model: Regression, clock: Clock, step: float | None) -> tuple[Wave, ...]:
    """The cosine and sine of each harmonic, once where two seasons have one in common.

    An even `step` limits them to the Nyquist frequency, at which the two are one.
    """
    waves: list[Wave] = []
    for season in model.seasons:
        longest = clock.span("season", season)
        for harmonic in range(1, model.harmonics + 1):
            period = longest / harmonic
            pair = [Wave(season, harmonic, period, is_sine) for is_sine in (False, True)]
            if step and period < 2 * step * (1 - _NYQUIST_TOLERANCE):
                why = f"it has {longest / step:.3g} samples, and each harmonic takes two"
                raise ValueError(pair[0].unresolved(why))
            if step and period < 2 * step * (1 + _NYQUIST_TOLERANCE):
                cosine = np.cos(2 * np.pi * clock.times / period)
                pair = pair[:1] if np.mean(cosine**2) >= 0.5 else pair[1:]
            if not any(np.isclose(wave.period, period, rtol=1e-9, atol=0) for wave in waves):
                waves += pair
    return tuple(waves)


def _check_resolved(terms: Terms) -> None:
    """Refuse a wave that at these times is nearly a combination of the terms before it."""
    times = terms.times
    if not terms.waves or len(times) <= len(terms.names):  # then there are too few samples
        return
    if len(times) > _MAX_CHECKED_TIMES:
        times = np.random.default_rng(0).choice(times, _MAX_CHECKED_TIMES)  # a stride would alias
    triangle = np.linalg.qr(terms.columns(times, times[0]), mode="r")
    own_share = 2 * triangle.diagonal()[1 + terms.trend :] ** 2 / len(times)
    for number in np.flatnonzero(own_share < MIN_OWN_SHARE):
        raise ValueError(terms.waves[number].unresolved())


def _check_names(terms: Terms) -> None:
    own = {"level", "trend", "season", "drivers", *(wave.name for wave in terms.waves)}
    for name in own.intersection(terms.drivers):
        raise ValueError(
            f"A driver is called {name!r}, like a term of the model. Rename it, as in "
            f"exog.rename({name}='{name}_')."
        )


def _fixed(model: Regression, terms: Terms) -> frozenset[str]:
    """The names of the columns that the model's `fixed` stands for."""
    groups = {name: [name] for name in terms.names}
    groups |= {"season": [wave.name for wave in terms.waves], "drivers": list(terms.drivers)}
    known = [name for name in ("level", "trend", "season", "drivers") if groups.get(name)]
    for name in model.fixed:
        if not groups.get(name):
            raise ValueError(
                f"fixed names {name!r}, which is no term of this model. Choose from "
                f"{[*known, *terms.drivers]}, or add the term with trend=, season= or exog=."
            )
    fixed = frozenset(column for name in model.fixed for column in groups[name])
    if len(fixed) == len(terms.names):
        raise ValueError("Every term is fixed, so nothing can change. Leave one out of fixed=.")
    return fixed
