"""Each tool as a function from samples (time, channel) to break indices.

xbreaks runs with its defaults. The peers are told the true model order and noise covariance,
and get a penalty that suits them: BIC charges log(n) for each of the p * p coefficients, and with
its default fastcpd finds no break at 300 x 20. They only find breaks; xbreaks also fits segments.

ruptures and skchange have no VAR cost, and their regression costs take one response at a time.
Both are made to be extended, so they get `VarCost`, with a search that is not quadratic in the
number of samples.

On a map of single series the peers run in a loop, and fastcpd and skchange use their own compiled
costs for one response.

Each function imports its own tool, so that a process holds only the one that it measures.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


class VarCost:
    """The residual sum of squares of a VAR(1) on any stretch, from running cross-products."""

    STRIDE = 32  # keeping the products of every sample would cost the peers gigabytes

    def __init__(self, values: np.ndarray) -> None:
        self.n_channels = values.shape[1]
        self.rows = np.hstack([np.vstack([0 * values[:1], values[:-1]]), values])
        whole = len(values) // self.STRIDE * self.STRIDE
        blocks = self.rows[:whole].reshape(-1, self.STRIDE, 2 * self.n_channels)
        self.running = np.zeros((len(blocks) + 1, 2 * self.n_channels, 2 * self.n_channels))
        np.matmul(blocks.transpose(0, 2, 1), blocks, out=self.running[1:])
        np.cumsum(self.running, axis=0, out=self.running)

    def __call__(self, start: int, stop: int) -> float:
        p, gram = self.n_channels, self._before(stop) - self._before(start)
        coefficients = np.linalg.solve(gram[:p, :p], gram[:p, p:])
        return np.trace(gram[p:, p:]) - np.vdot(coefficients, gram[:p, p:])

    def _before(self, index: int) -> np.ndarray:
        block = index // self.STRIDE
        rest = self.rows[block * self.STRIDE : index]
        return self.running[block] + rest.T @ rest


def penalty(values: np.ndarray) -> float:
    """What a false split's gain, chi-squared with p * p degrees, exceeds once in n * n times."""
    degrees, x = values.shape[1] ** 2, 2 * math.log(len(values))
    return degrees + 2 * math.sqrt(degrees * x) + 2 * x


def shortest_segment(values: np.ndarray) -> int:
    return values.shape[1] + 2


def detect(values: np.ndarray, **options: object) -> xr.Dataset:
    import xarray as xr

    import xbreaks  # noqa: F401  (registers the accessor)

    recording = xr.DataArray(values, dims=("recording", "time", "channel")[-values.ndim :])
    return recording.breaks.detect(progress=False, **options)


def with_xbreaks(values: np.ndarray, **options: str) -> np.ndarray:
    return detect(values, **options)["break_index"].values


def with_fastcpd(values: np.ndarray) -> np.ndarray:
    """Its own VAR or AR family, whose cost is half the sum of squares."""
    import fastcpd

    search = fastcpd.detect_var if values.shape[1] > 1 else fastcpd.detect_ar
    return search(
        values,
        order=1,
        beta=penalty(values) / 2,
        cost_adjustment=None,
        variance_estimation=np.eye(values.shape[1]),
        cp_only=True,
    ).cp_set


def with_ruptures(values: np.ndarray) -> np.ndarray:
    """Binary segmentation on its default grid of every fifth sample."""
    import ruptures

    class Cost(ruptures.base.BaseCost):
        model, min_size = "var", shortest_segment(values)

        def fit(self, signal):
            self.signal, self.cost = signal, VarCost(signal)
            return self

        def error(self, start, end):
            return self.cost(start, end)

    search = ruptures.Binseg(custom_cost=Cost())
    return np.array(search.fit_predict(values, pen=penalty(values))[:-1])


def with_skchange(values: np.ndarray) -> np.ndarray:
    """A moving window, wide enough to fit the model and narrower than the segments."""
    from skchange.detectors import MovingWindow
    from skchange.interval_scorers import BaseCost, CostChangeScore

    class Cost(BaseCost):
        min_size = shortest_segment(values)

        def __sklearn_tags__(self):
            tags = super().__sklearn_tags__()
            tags.interval_scorer_tags.aggregated = True
            return tags

        def precompute(self, X):
            return {"cost": VarCost(np.asarray(X))}

        def evaluate(self, cache, interval_specs):
            return np.array([[cache["cost"](start, stop)] for start, stop in interval_specs])

    search = MovingWindow(
        CostChangeScore(Cost()), penalty=penalty(values), bandwidth=max(50, 2 * values.shape[1])
    )
    return search.fit_predict(values)


def with_skchange_alone(values: np.ndarray) -> np.ndarray:
    """The same window on a single series, with its own cost of a regression on the last sample."""
    from skchange.detectors import MovingWindow
    from skchange.interval_scorers import CostChangeScore, LinearRegressionCost

    search = MovingWindow(CostChangeScore(LinearRegressionCost(response_col=0)), bandwidth=50)
    return search.fit_predict(np.hstack([values[1:], values[:-1]])) + 1


def map_with_xbreaks(values: np.ndarray) -> np.ndarray:
    """The break of each series that has exactly one, from a single call."""
    result = detect(values, channel_dim=[])
    alone = result["break_index"].isel(channel=result["n_breaks"].values == 1).values
    return alone[alone >= 0]


def batch_with_xbreaks(values: np.ndarray) -> np.ndarray:
    """The breaks of the first of some (recording, time, channel), from a single call."""
    first = detect(values, channel_dim="channel")["break_index"].values[0]
    return first[first >= 0]


def map_with(peer: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """The break of each series that has exactly one, from a loop."""
    found = (peer(series[:, None]) for series in np.ascontiguousarray(values.T))
    return np.array([breaks[0] for breaks in found if len(breaks) == 1])


def cross_products(values: np.ndarray) -> np.ndarray:
    """The baseline: form the lagged cross-products once, as any VAR fit has to."""
    rows = np.hstack([values[:-1], values[1:]], dtype=float)
    rows.T @ rows
    return np.array([])


PEERS = {"fastcpd": with_fastcpd, "ruptures": with_ruptures, "skchange": with_skchange}
TOOLS = {
    "xbreaks": with_xbreaks,
    "xbreaks (paper)": partial(with_xbreaks, method="paper"),
    "baseline": cross_products,
    **PEERS,
    "xbreaks map": map_with_xbreaks,
    "xbreaks batch": batch_with_xbreaks,
    "fastcpd map": partial(map_with, with_fastcpd),
    "ruptures map": partial(map_with, with_ruptures),
    "skchange map": partial(map_with, with_skchange_alone),
}
