"""What a caller asks of the core, and how it hands over values and workers. All is checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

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


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of one call, with `min_size` in samples."""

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
