"""A `Regression` as a `model.Model`, which documents the methods. Only `open` loads numba."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..outcomes import Record
from ..settings import Map, Settings, Tuning
from .terms import MAX_EXACT, MAX_GRID, Terms

if TYPE_CHECKING:
    from ..data.stack import Values
    from .stages import RegressionStages

_MAX_STACK_BYTES = 2**24  # that the recordings of one stack take together
_BYTES_PER_ARC = 64  # of the search's graph
_VAR_OPTIONS = ("lags", "method", "changes", "structure")
_VAR_TUNING = ("lambda1", "lambda2", "eta", "rho", "block_size", "standardize")


@dataclasses.dataclass(frozen=True)
class StatedRegression:
    """It takes whole recordings, in stacks whose gaps may differ."""

    settings: Settings

    @property
    def terms(self) -> Terms:
        assert self.settings.terms is not None  # only the settings that a result records lack them
        return self.settings.terms

    def check(self, options: Sequence[str]) -> None:
        """Refuse pooled trials, and the options of a VAR."""
        if "pool" in options:
            raise ValueError(
                "A Regression cannot pool trials. Pass their dimension as share= to give them the "
                "same breaks, or average them first."
            )
        settings, tuning = self.settings, self.settings.tuning
        unused = [one for one in _VAR_OPTIONS if getattr(settings, one) != getattr(Settings, one)]
        unused += [one for one in _VAR_TUNING if getattr(tuning, one) != getattr(Tuning, one)]
        if unused:
            raise ValueError(
                f"{unused[0]}= is an option of the autoregression, and has no effect on a "
                "Regression. Leave it out. Lagged values can be passed as drivers, in exog=."
            )

    def fields(self, stage: str) -> set[str]:
        """`lags` is 0, and tells a recording that has a result from one that was skipped."""
        if stage not in ("fit", "detect"):
            return set() if stage == "stability" else {"lags"}
        names = {"lags", "term_coefficients", "slope", "trend_origin"}
        names |= {"noise_covariance", "outlier_share"}
        return names | ({"exog_coefficients"} if self.settings.n_exog else set())

    def min_sizes(self) -> dict[str, int]:
        return {"term": len(self.terms.names)}

    def max_sizes(self, n_samples: int, n_channels: int) -> dict[str, int]:
        return self.min_sizes()

    def memory(self, shape: tuple[int, int, int], *, return_path: bool = False) -> int:
        """The design, some copies of the values, the running sums and the search's graph."""
        if return_path:
            raise ValueError("A Regression has no fused lasso, so leave out return_path.")
        _, n_samples, n_variables = shape
        n_terms, n_channels = len(self.terms.names), n_variables - self.settings.n_exog
        is_exact = not self.terms.is_robust and n_samples <= MAX_EXACT
        n_points = n_samples if is_exact else min(n_samples // 4, MAX_GRID)
        n_arcs = n_points * (n_points // 2 if is_exact else min(n_points // 8, 32))
        per_sample = 3 * n_terms + 20 * n_channels
        per_point = 2 * n_channels * (n_terms + 2) ** 2
        n_values = n_samples * per_sample + n_points * per_point + 8 * n_channels**2
        return 8 * n_values + _BYTES_PER_ARC * n_arcs

    def tile_edges(self, n_positions: int, n_series: int) -> np.ndarray:
        return np.array([0, n_positions])

    def stack_size(self, shape: tuple[int, ...]) -> int:
        return max(_MAX_STACK_BYTES // self.memory((1, shape[1], shape[2])), 1)

    def choices(self, records: Sequence[Record]) -> dict[str, Any]:
        return {}

    def min_size(self, choices: dict[str, Any]) -> int:
        """For a study, in which a duration is counted in the usual steps."""
        terms = self.terms
        in_span = terms.min_span and terms.min_span / np.median(np.diff(terms.times)) - 0.5
        return max(terms.min_size(self.settings.min_size, len(terms.times)), math.ceil(in_span))

    def open(self, values: Values, run: Map) -> RegressionStages:
        from .observations import Observations
        from .stages import RegressionStages

        return RegressionStages(
            Observations.of(np.asarray(values)[:, 0], self.terms), self.settings
        )

    def predictor(self) -> Any:
        from .fitted import RegressionPredictor

        return RegressionPredictor(self.settings)
