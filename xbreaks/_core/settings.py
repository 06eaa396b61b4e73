"""What a caller asks of the core, and how it hands over values and workers. All is checked."""

import datetime
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal, Protocol

import numpy as np

from .regression.terms import Terms

Structure = Literal["sparse", "by_source", "by_target", "by_pair", "low_rank"]

IC_STEPS = 33  # counts of breaks whose information criterion `diagnostics` reports
LOWEST_PENALTY = 0.01  # of a path, times the default. Noise pays for breaks well above it.


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The method's own tuning values. Each one that is left unset is chosen from the data.

    Parameters
    ----------
    lambda1 : float, optional
        Stage one's penalty on changes of the coefficients. Chosen by cross-validation.
    lambda2 : float, optional
        Stage one's penalty on the coefficients themselves. By default 0.
    eta : float, optional
        Stage two's penalty on the coefficients of a segment. For ``method="adaptive"``, the
        deviance that a new link must gain.
    omega : float, optional
        The penalty for a break in stage two, before ``penalty`` multiplies it.
    rho : float, optional
        Stage three's lasso penalty, in standard errors for ``method="adaptive"``. Chosen by BIC.
        With a ``structure``, a group of links must be as significant as one link of this many
        standard errors, and it is chosen to keep false discoveries to about 5%.
    radius : int, optional
        Samples trimmed on each side of a break before stage three.
    block_size : int, optional
        Stage one lets the coefficients move once in this many samples.
    search : {"exact", "backward"}
        How stage two searches the subsets of the candidates.
    standardize : bool
        ``False`` takes the data as given: no centring, no scaling and no intercept.

    See Also
    --------
    xarray.DataArray.breaks.detect : Takes it as ``tuning``.

    Examples
    --------
    >>> data = xbreaks.simulate("paper1")["data"]
    >>> result = data.breaks.detect(tuning=xbreaks.Tuning(radius=10))
    >>> result["fit_start"].values.tolist()
    [0, 110, 210]
    """

    lambda1: float | None = None
    lambda2: float | None = None
    eta: float | None = None
    omega: float | None = None
    rho: float | None = None
    radius: int | None = None
    block_size: int | None = None
    search: Literal["exact", "backward"] = "exact"
    standardize: bool = True


@dataclass(frozen=True)
class Regression:
    """A model that you state: each channel is a level, plus any trend, seasons and drivers.

    The terms are taken at the samples' real times, so gaps and uneven dates are ordinary. A break
    is a change of their coefficients. The drivers are passed to the call, as ``exog``.

    Parameters
    ----------
    trend : bool
        Add a straight line. Its ``slope`` is per year for dates, per second for durations, and
        otherwise per unit of the time coordinate.
    season : str, timedelta, float or list of those, optional
        The period of each season: a duration such as ``"1Y"`` or ``"24h"``, or a number in the
        units of a numeric time coordinate, which are samples if there is none.
    harmonics : int
        The pairs of a cosine and a sine that make up each season.
    fixed : str or list of str
        The terms that keep one coefficient throughout: ``"level"``, ``"trend"``, ``"season"``,
        ``"drivers"``, or the name of a driver.
    robust : bool
        Allow for outliers, autocorrelation, unequal variance and channels that move together.
        ``False`` is Bai and Perron's least squares with BIC, as in R's strucchange.

    See Also
    --------
    xarray.DataArray.breaks.detect : Takes it as ``model``.
    xarray.DataArray.breaks.test_stability : Test whether there is any break.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=120)
    >>> dates = xr.date_range("2001", periods=120, freq="MS")
    >>> data = xr.DataArray(noise + 5 * (dates.year >= 2007), {"time": dates})
    >>> model = xbreaks.Regression(trend=True, season="1Y", fixed="season")
    >>> data.breaks.detect(model=model)["break_time"].dt.strftime("%Y-%m").values.tolist()
    ['2007-01']
    """

    trend: bool = False
    season: Any = None
    harmonics: int = 3
    fixed: Any = ()
    robust: bool = True

    def __post_init__(self) -> None:
        """Check the values, and bring them to forms that JSON can hold."""
        plain: dict[str, Any] = {}
        for name in ("trend", "robust"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
            plain[name] = bool(getattr(self, name))
        if not isinstance(self.harmonics, Integral) or isinstance(self.harmonics, bool):
            raise TypeError(f"harmonics must be an integer, not {self.harmonics!r}.")
        if self.harmonics < 1:
            raise ValueError(f"harmonics must be at least 1, not {self.harmonics}.")
        seasons = tuple(map(_period, _listed(self.season)))
        plain["season"] = seasons[0] if len(seasons) == 1 else seasons or None
        plain["harmonics"] = int(self.harmonics)
        plain["fixed"] = tuple(sorted(map(str, _listed(self.fixed))))
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @property
    def seasons(self) -> tuple[str | float, ...]:
        """The periods, however many there are."""
        return _listed(self.season)


def _listed(value: Any) -> tuple:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(value)
    return () if value is None else (value,)


def _period(season: Any) -> str | float:
    if isinstance(season, np.timedelta64 | datetime.timedelta):
        return duration_as_text(season)
    if isinstance(season, str):
        return str(season)
    if not isinstance(season, Real) or isinstance(season, bool):
        raise TypeError(f"season must be a duration such as '1Y', or a number, not {season!r}.")
    if not 0 < float(season) < math.inf:
        raise ValueError(f"season must be a period above 0, not {season}.")
    return float(season)


def duration_as_text(duration: str | np.timedelta64 | datetime.timedelta) -> str:
    """Such as "2 days", or "90s"."""
    if isinstance(duration, datetime.timedelta):
        return f"{duration.total_seconds():.15g}s"
    return str(duration)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of one call, with `min_size` in samples."""

    model: Regression | None = None
    lags: int | Literal["auto"] = 1
    method: Literal["adaptive", "paper"] = "adaptive"
    changes: Literal["any", "dynamics"] = "any"
    structure: Structure = "sparse"
    penalty: float = 1.0
    n_breaks: int | None = None
    max_breaks: int | None = None
    min_size: int | None = None
    tuning: Tuning = field(default_factory=Tuning)
    diagnostics: bool = False
    seed: int = 0
    n_exog: int = 0  # how many of the last variables are known drivers, not channels
    terms: Terms | None = None  # those of the `model`, at the data's times


class Map(Protocol):
    """Runs independent pieces of work and returns their results in order.

    `work` can be pickled and may hold large arrays, which all pieces share. `stage` names the
    work for a progress bar.
    """

    def __call__(self, work: Callable[[Any], Any], pieces: Sequence[Any], stage: str) -> list: ...


class Source(Protocol):
    """A recording that is read in spans, and never as a whole."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(trial, time, variable)"""

    def map(self, work: Callable[[Any, Any], Any], spans: Any, jobs: list, stage: str) -> list:
        """Call `work` with the values of each (start, stop) along time, and with its job."""


def serial_map(work: Callable[[Any], Any], pieces: Sequence[Any], stage: str) -> list:
    """The `Map` that runs the pieces one after another."""
    return [work(piece) for piece in pieces]
