"""The two ways to fit a piecewise VAR, each as a `model.Model`, which documents the methods.

They import their numerical code only when it is needed, since that loads numba.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.tiles import TILE_OVERLAP, is_held, tile_edges
from ..outcomes import Record, RecordingError, Status, common
from ..settings import Map, Settings
from . import sizes

if TYPE_CHECKING:
    from ..data.stack import Stack, Values
    from .paper.method import PaperStages
    from .stages import AdaptiveStages

_MAX_STACK_VALUES = 2**18  # in the recordings of one stack together
# Wide recordings are mostly matrices of products. Each predictor weighs like so many samples.
_SAMPLES_PER_PREDICTOR = 24
_SPARE_MATRICES = 16  # of cross-products, which stand for scratch space and the fitted models


@dataclass(frozen=True)
class _Var(ABC):
    """What both methods have in common."""

    settings: Settings

    def fields(self, stage: str) -> set[str]:
        """The order, each stage's penalties, and the segments' parameters."""
        settings, names = self.settings, {"lags"}
        if stage == "penalty_path":
            return names
        names |= {"lambda1", "lambda2"}
        if settings.diagnostics:
            names |= {"cv_lambda1", "cv_error"}
        if stage != "candidates":
            names.add("eta")
        if stage in ("fit", "detect"):
            names |= {"coefficients", "intercept", "noise_covariance", "rho"}
            names |= {"spectral_radius", "residual_autocorrelation"}
            if settings.diagnostics:
                names |= {"bic_rho", "bic"}
            if settings.structure == "low_rank":
                names.add("low_rank_coefficients")
            if settings.n_exog:
                names.add("exog_coefficients")
        return names

    def min_sizes(self) -> dict[str, int]:
        return {"lag": self._min_lags}

    def max_sizes(self, n_samples: int, n_channels: int) -> dict[str, int]:
        lags = sizes.max_lags(n_samples, n_channels, self.settings)
        return {"lag": lags, "cv_step": sizes.CV_STEPS, "bic_step": sizes.BIC_STEPS}

    @abstractmethod
    def tile_edges(self, n_positions: int, n_series: int) -> np.ndarray: ...

    def choices(self, records: Sequence[Record]) -> dict[str, Any]:
        """One order for all, so that their links can be compared: the median of those chosen."""
        orders = sorted(int(record["lags"]) for record in records if "lags" in record)
        is_chosen = self.settings.lags == "auto" and orders
        return {"lags": orders[len(orders) // 2] if is_chosen else self.settings.lags}

    def min_size(self, choices: dict[str, Any]) -> int:
        return sizes.min_size(choices["lags"], self.settings)

    def predictor(self) -> Any:
        from . import prediction

        return prediction

    @property
    def _min_lags(self) -> int:
        return 1 if self.settings.lags == "auto" else self.settings.lags

    def _open_stack(self, values: Values, run: Map, *, despike: bool) -> Stack:
        """The stack in its tiles, if it has enough rows with all their lags."""
        from ..data.stack import open_stack

        lags = self._min_lags
        n_trials, n_positions, n_variables = values.shape[-3:]
        _require_samples(np.array([n_positions]), lags)
        edges = self.tile_edges(n_positions, n_trials * n_variables)
        stack = open_stack(values, edges, self.settings, run, history=lags, despike=despike)
        _require_samples(np.array([stack.n_samples]), lags)
        _require_samples(lags + stack.timeline.n_with_history(lags), lags)
        return stack

    def _matrix_bytes(
        self, shape: tuple[int, int, int], max_blocks: int, n_more: int, return_path: bool
    ) -> int:
        """The fused lasso's cross-products and any path, and `n_more` such matrices."""
        n_trials, n_samples, n_channels = shape
        n_rows = n_trials * max(n_samples, 1)
        lags = sizes.max_lags(n_samples, n_channels, self.settings)
        block = sizes.fused_block(n_rows, n_channels, lags, self.settings, max_blocks)
        n_matrices = 2 * (n_rows // block + 1) + _SPARE_MATRICES + n_more
        path = 2 * 8 * n_samples * lags * n_channels**2 if return_path else 0
        return n_matrices * sizes.gram_bytes(n_channels, lags) + path


class AdaptiveVar(_Var):
    """``method="adaptive"``, the default. It takes stacks of recordings, and tiles of long ones."""

    def check(self, options: Sequence[str]) -> None:
        """It serves them all."""

    def memory(self, shape: tuple[int, int, int], *, return_path: bool = False) -> int:
        n_trials, n_samples, n_channels = shape
        n_values = n_trials * max(n_samples, 1) * n_channels
        # A tile has all the trials, however many there are.
        tile = int(tile_edges(n_samples, n_trials * n_channels)[1]) + 2 * TILE_OVERLAP
        in_tile = min(n_trials * tile * n_channels, n_values)
        held = n_values if is_held(n_values) else in_tile
        matrices = self._matrix_bytes(shape, sizes.MAX_DEFAULT_BLOCKS, _SPARE_MATRICES, return_path)
        return 32 * held + 36 * in_tile + matrices

    def tile_edges(self, n_positions: int, n_series: int) -> np.ndarray:
        return tile_edges(n_positions, n_series)

    def stack_size(self, shape: tuple[int, ...]) -> int:
        n_trials, n_positions, n_variables = shape
        n_predictors = n_variables * sizes.max_lags(n_positions, n_variables, self.settings)
        n_rows = n_trials * n_positions + _SAMPLES_PER_PREDICTOR * n_predictors
        return max(_MAX_STACK_VALUES // (n_variables * n_rows), 1)

    def open(self, values: Values, run: Map) -> AdaptiveStages:
        from .means import SummedSource
        from .stages import AdaptiveStages

        if not isinstance(values, np.ndarray):
            values = SummedSource(values, self.settings.n_exog)
        stack = self._open_stack(values, run, despike=True)
        return AdaptiveStages(stack, values, self.settings, run)


class PaperVar(_Var):
    """``method="paper"``. It takes one recording at a time, whole, and with its spikes."""

    def check(self, options: Sequence[str]) -> None:
        if options:
            raise ValueError(
                "method='paper' is for one recording with no drivers, so it cannot use "
                f"{options[0]}. Use method='adaptive'."
            )

    def memory(self, shape: tuple[int, int, int], *, return_path: bool = False) -> int:
        n_trials, n_samples, n_channels = shape
        n_rows = n_trials * max(n_samples, 1)
        lags = sizes.max_lags(n_samples, n_channels, self.settings)
        in_table = n_rows // sizes.table_block(n_rows, n_channels, lags) + 2
        matrices = self._matrix_bytes(shape, sizes.MAX_PAPER_BLOCKS, in_table, return_path)
        return 16 * n_rows * n_channels + 32 * n_rows + matrices

    def tile_edges(self, n_positions: int, n_series: int) -> np.ndarray:
        return np.array([0, n_positions])

    def stack_size(self, shape: tuple[int, ...]) -> int:
        return 1

    def open(self, values: Values, run: Map) -> PaperStages:
        from .paper.method import PaperStages

        stack = self._open_stack(values, run, despike=False)
        return PaperStages(stack, values, self.settings, run)


def _require_samples(counts: np.ndarray, lags: int) -> None:
    needed = sizes.min_samples(lags)
    if common(counts < needed):
        raise RecordingError(
            f"Too few samples: lags={lags} needs {needed} that follow each other "
            f"without a gap, and the recording has {counts[0]}. Use a longer recording or fewer "
            "lags, and check that `dim` names the time dimension.",
            Status.TOO_FEW_SAMPLES,
        )
