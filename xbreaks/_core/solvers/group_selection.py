"""Least squares on the groups of links that pass a likelihood-ratio test."""

from functools import partial

import numpy as np
from scipy.special import chdtri, ndtr

from .segment_products import SegmentProducts, ridged

_MOST_ENTRIES = 3  # of one group, which ends any cycle of adding and dropping


def critical_deviance(rho: float, n_links: np.ndarray, inflation: np.ndarray) -> np.ndarray:
    """What `n_links` absent links gain as rarely as one does `rho` squared.

    Where their gains are correlated, the sum has `inflation` times the variance of a chi-square,
    and is taken for a scaled one with the same two moments (Satterthwaite).
    """
    chance = max(2 * ndtr(-rho), 1e-300)
    return inflation * chdtri(np.maximum(n_links, 1) / inflation, chance)


def most_links(freedom: np.ndarray) -> np.ndarray:
    """A quarter of a target's degrees of freedom, and at least two, stay to measure its noise."""
    return np.maximum(freedom - np.maximum(freedom // 4, 2), 0)


def least_squares(products: SegmentProducts, support: np.ndarray) -> np.ndarray:
    """The (target, predictor) slopes that are free where `support` is true, and else zero."""
    slopes = np.zeros(support.shape)
    for target, kept in enumerate(map(np.flatnonzero, support)):
        gram = ridged(products.gram_of(target, kept, kept))
        slopes[target, kept] = np.linalg.solve(gram, products.cross[target, kept])
    return slopes


def select_groups(
    products: SegmentProducts,
    groups: np.ndarray,
    proposal: np.ndarray,
    rho: float,
    inflation: np.ndarray,
) -> np.ndarray:
    """The (target, predictor) support in which each group passes, and no further one would.

    Parameters
    ----------
    products : SegmentProducts
        Of predictors with a sum of squares of at most one.
    groups : ndarray of int, (target, predictor)
        The group of each slope.
    proposal : ndarray, (target, predictor)
        The search starts from the groups that are not zero here.
    rho : float
        A group passes if it is as significant as one link of so many standard errors.
    inflation : ndarray, (group,)
        As in `critical_deviance`.
    """
    targets = [_Target(products, t, groups[t], proposal[t]) for t in range(len(groups))]
    members = np.concatenate([target.groups for target in targets])
    owners = np.repeat(np.arange(len(targets)), [len(target.groups) for target in targets])
    entries = np.zeros(len(inflation), int)

    def by_group(values: np.ndarray) -> np.ndarray:
        return np.bincount(members, values, len(inflation))

    while True:
        active, deviance, n_links = np.concatenate([target.tests for target in targets], axis=1)
        chosen = by_group(active) > 0
        counted = active == chosen[members]
        # Few groups differ in size, and the quantile is slow.
        kinds, kind = np.unique(by_group(counted * n_links) + 1j * inflation, return_inverse=True)
        critical = critical_deviance(rho, kinds.real, kinds.imag)[kind]
        gain = by_group(counted * deviance)
        passes = gain > critical
        wrong = np.flatnonzero(np.where(chosen, ~passes, passes & (entries < _MOST_ENTRIES)))
        if not len(wrong):
            return np.array([target.support for target in targets])
        # The weakest leave first, and then the strongest enter. A move outdates the tests of its
        # targets, so each of those takes part in one move a round.
        strength = gain[wrong] / np.maximum(critical[wrong], 1e-9)
        moved = np.zeros(len(targets), bool)
        for group in wrong[np.argsort(np.where(chosen[wrong], strength, 1 + 1 / (1 + strength)))]:
            involved = owners[members == group]
            if not moved[involved].any():
                moved[involved] = True
                entries[group] += not chosen[group]
                for target in involved:
                    targets[target].move(group, enter=not chosen[group])


class _Target:
    """One target's regression. A *part* is those of its slopes that are in one group."""

    def __init__(
        self, products: SegmentProducts, target: int, labels: np.ndarray, proposal: np.ndarray
    ) -> None:
        self._gram, self._cross = partial(products.gram_of, target), products.cross[target]
        self._squares, self._freedom = products.squares[target], products.freedom[target]
        self._least_rss = max(self._freedom, 1) * products.floor[target]
        self._room = most_links(self._freedom)
        self._live = products.varying(target)
        self.groups, self._part, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        self._n_links = np.bincount(self._part, self._live)
        # Parts of one size are tested together: (part,) and their (part, size) predictors.
        order, first = np.argsort(self._part, kind="stable"), np.cumsum(sizes) - sizes
        alike = {size: np.flatnonzero(sizes == size) for size in set(sizes.tolist())}
        self._stacks = [
            (parts, order[first[parts, None] + np.arange(size)]) for size, parts in alike.items()
        ]
        norms = np.bincount(self._part, proposal**2)
        largest = np.argsort(-norms)
        self._active = norms > 0
        self._active[largest[np.cumsum(self._n_links[largest]) > self._room]] = False
        self.tests = self._test()

    @property
    def support(self) -> np.ndarray:
        return self._active[self._part] & self._live

    def move(self, group: int, *, enter: bool) -> None:
        part = np.searchsorted(self.groups, group)
        self._active[part] = enter and self.tests[2, part] > 0
        self.tests = self._test()

    def _test(self) -> np.ndarray:
        """(3, part): whether it is in, the deviance that it gains or would, and its links.

        A part that the target has no room for counts as empty.
        """
        kept = np.flatnonzero(self.support)
        rows = self._gram(kept, np.arange(len(self._cross)))
        # Solved for, since a product with the inverse loses too much on collinear predictors.
        sides = np.column_stack([self._cross[kept], rows, np.eye(len(kept))])
        solved = np.linalg.solve(ridged(rows[:, kept]), sides)
        slopes, (carried, inverse) = solved[:, 0], np.hsplit(solved[:, 1:], [len(self._cross)])
        overlap = self._cross - slopes @ rows
        rss = max(self._squares - slopes @ self._cross[kept], 0)
        change = np.zeros(len(self.groups))
        for parts, predictors in self._stacks:
            inside = self._active[parts]
            out = predictors[~inside]
            explained = rows.T[out] @ carried.T[out].swapaxes(1, 2)
            unexplained = self._gram(out, out) - explained
            change[parts[~inside]] = _quadratic(overlap[out], unexplained)
            if inside.any():
                live = self._live[predictors[inside]]
                place = np.searchsorted(kept, predictors[inside]) * live
                covariance = inverse[place[:, :, None], place[:, None]]
                covariance *= live[:, :, None] & live[:, None]
                change[parts[inside]] = _quadratic(slopes[place] * live, covariance)
        n_links = self._n_links * (self._active | (len(kept) + self._n_links <= self._room))
        rss_with = np.maximum(rss - change * ~self._active, 0) + self._least_rss
        freedom_with = self._freedom - len(kept) - n_links * ~self._active
        # Bartlett's factor makes the deviance close to a chi-square in a short segment too.
        deviance = (freedom_with + n_links / 2 - 1) * np.log1p(change / rss_with)
        return np.array([self._active, np.where(n_links > 0, deviance, 0), n_links])


def _quadratic(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Each vector's squared length in the metric of the inverse of its matrix."""
    solved = np.linalg.solve(ridged(matrices), vectors[..., None])[..., 0]
    return np.maximum((vectors * solved).sum(axis=1), 0)
