"""A first look for breaks, which takes the Gaussian model at its word."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .cache import RangeCache
from .likelihood import deviance_of, work_of_fit
from .limits import fewest_samples
from .price import chance_price
from .refinement import refine
from .scan import peaks, scan
from .search import Cost, segment_graph
from .settings import Map
from .spikes import isolated
from .stepwise import SparseFitter


class Survey:
    """The scan of a recording, and the breaks that the lowest defensible price gives.

    On real data these are too many. They cut it into stretches that hold no break, which is what
    the calibration needs.
    """

    def __init__(self, fitter: SparseFitter, run: Map) -> None:
        self.plain_fitter = fitter
        self.fitter = _without_outliers(fitter)
        design = fitter.design
        self.min_size = fewest_samples(design.lags)
        self.deviance = RangeCache(partial(deviance_of, self.fitter), work_of_fit(fitter), run)
        self.windows = scan(self.fitter, run)
        self.n_terms = float(self.deviance(np.array([[0, design.n_samples]]))[0, 1].sum())
        self.price = chance_price(self.n_terms + design.n_channels, design.n_samples)
        found = peaks(self.fitter, self.windows, self.price / 2)
        self.candidates, self.breaks = self.sharpen(found, self.cost, self.price)

    def cost(self, ranges: np.ndarray) -> np.ndarray:
        """The deviance of each range, plus the optimism of its terms and its variances."""
        return self.deviance(ranges).sum(axis=(1, 2)) + self.fitter.design.n_channels

    def sharpen(
        self, candidates: np.ndarray, cost: Cost, price: float, weight: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the best breaks' exact positions to `candidates`. Return those, and the breaks.

        Two candidates that straddle a break may both be chosen, until the break itself is one.
        """

        def best() -> np.ndarray:
            graph = segment_graph(candidates, self.fitter.design.n_samples, self.min_size, cost)
            return graph.cheapest(cost(graph.ranges), price)

        breaks = best()
        for _ in range(2):
            refined = refine(self.plain_fitter, breaks, self.min_size, weight)
            if np.isin(refined, candidates).all():
                break
            candidates = np.union1d(candidates, refined)
            breaks = best()
            if np.isin(breaks, refined).all():
                break
        return candidates, breaks


def _without_outliers(fitter: SparseFitter) -> SparseFitter:
    """Leave out of each target's fits the samples at which it takes an isolated leap."""
    design = fitter.design
    model = fitter.models([(0, design.n_samples)]).coefficients[0]
    skipped, grain = [design.skipped], np.sqrt(design.floor)
    for first, errors in design.error_chunks(model, 0, design.n_samples):
        for target, error in enumerate(errors):
            leaps = np.flatnonzero(isolated(error, grain[target]))
            skipped.append(target * design.n_samples + first + leaps)
    return replace(fitter, design=design._replace(skipped=np.sort(np.concatenate(skipped))))
