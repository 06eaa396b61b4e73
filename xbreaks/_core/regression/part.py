"""One recording's part in a study whose model is a regression.

Its errors are modelled between its own breaks. Every term may then change at a shared break: alone
it would keep its season unless that clearly changed, and a faint change could never add up.
"""

from collections.abc import Iterator, Sized
from dataclasses import replace

import numpy as np

from ..data.samples import gain_of, parts_of
from ..data.tiles import TILE_OVERLAP
from ..outcomes import Record
from ..search.optimal import Cost
from .costs import Costs, Profile
from .errors import ErrorModel
from .outliers import REACH
from .search import Search, robust_search

# Of a fixed term's sum of squares. If one step explains more, the term would soak up a faint step.
_MAX_STEP_SHARE = 0.25
# What a segment pays for each degree of freedom. `min_penalty` assumes 1, and adds a margin of 0.75
# against errors that no model allows for. These have a model, so this leaves a margin of 0.25.
_COST_PER_PARAMETER = 0.5
_CLASSICAL_ROUNDS = 2  # of the search alone, since the first takes the steps for variance


def own_breaks(model: ErrorModel) -> np.ndarray:
    """The breaks of the recording alone, down to any event that is too long for outliers."""
    terms = replace(model.observations.terms, min_span=0.0)
    model = replace(model, observations=replace(model.observations, terms=terms))
    if model.is_robust:
        search, candidates = robust_search(model, REACH + 1)
        return search.best(search.sharpened(candidates))
    breaks = np.empty(0, dtype=np.int64)
    for _ in range(_CLASSICAL_ROUNDS):
        search = replace(Search.between(model, breaks, 1), is_exact=False)
        breaks = search.best(search.sharpened(search.grid()))
    return breaks


class RegressionPart:
    """A `model.Part`, which documents the methods. Its summary is its own breaks."""

    # A profile over so many parameters is a little too sharp. At 1, intervals cover about 92%.
    tempering = 0.7

    def __init__(self, model: ErrorModel, breaks: np.ndarray, gaps: np.ndarray) -> None:
        """Take out the fixed terms, but for those as slow as a trend: each segment refits them."""
        self.summary, self.gaps = breaks, gaps
        self.fields: Record = {}
        observations, search = model.observations, Search.between(model, breaks, 1)
        design = observations.design
        by_step = 4 * (design.cumsum(axis=0) ** 2).max(axis=0) / len(design)
        is_slow = by_step > _MAX_STEP_SHARE * (design**2).sum(axis=0)
        design = np.ascontiguousarray(design[:, ~observations.terms.is_fixed | is_slow])
        rows = search.rows._replace(design=design)
        self._costs = Costs(rows, observations.numbering).dispersed(
            search.costs.dispersion * search.redundancy
        )
        self._n_terms = design.shape[1]
        self._n_before = np.pad(rows.weight > 0, ((0, 0), (1, 0))).cumsum(axis=1)
        self.n_parameters = self._n_terms * len(rows.targets) / search.redundancy
        self._price = _COST_PER_PARAMETER / search.redundancy

    def costs(self, levelled: np.ndarray | None = None, transitions: Sized = ()) -> Cost:
        def cost(ranges: np.ndarray) -> np.ndarray:
            counts = self._n_before[:, ranges[:, 1]] - self._n_before[:, ranges[:, 0]]
            freedom = np.minimum(counts, self._n_terms).sum(axis=0)
            return self._costs(ranges) + self._price * freedom

        return cost

    def gains(
        self, breaks: np.ndarray, levelled: np.ndarray | None, transitions: Sized
    ) -> np.ndarray:
        parts = parts_of(self._costs.numbering.splits_of(breaks))
        channels = (slice(one, one + 1) for one in range(len(self._n_before)))
        squares = np.column_stack([self._costs.squares(parts, one)[:, 1] for one in channels])
        return np.maximum(gain_of(squares), 0)

    def evidence(self, splits: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The increments of the profile log-likelihood of the break's place."""
        breaks = splits[:, [1]]
        windows = splits.clip(breaks - TILE_OVERLAP, breaks + TILE_OVERLAP)[:, [0, 2]]
        profile = Profile.of(self._costs, splits, windows + np.arange(2))
        for window, costs in zip(windows, np.split(profile.cost, profile.first[1:]), strict=True):
            yield np.arange(*window), -np.diff(costs) / 2

    def misfit(self, breaks: np.ndarray) -> float:
        """The costs are already divided by their lack of fit."""
        return 1.0

    def transition_losses(self, edges: np.ndarray) -> np.ndarray:
        return np.zeros((len(edges), 2))
