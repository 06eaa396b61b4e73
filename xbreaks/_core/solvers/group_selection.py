"""The cross-products of one segment, which are all that the structured fits know of it.

Least squares on the groups of links that pass a likelihood-ratio test.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import chdtri, ndtr

# Added to the diagonal of a Gram matrix of unit predictors, so that copies of a channel, or
# channels that sum to zero, share a slope and do not make the matrix singular.
RIDGE = 1e-9


_MAX_ENTRIES = 3  # of one group, which ends any cycle of adding and dropping


@dataclass(frozen=True, kw_only=True)
class SegmentProducts:
    """Centred sums over a segment's rows. The predictors are all channels at lag 1, 2 and so on.

    Other regressors are partialled out beforehand, and like the mean each takes one from `freedom`.
    """

    gram: np.ndarray  # (predictor, predictor), over all rows
    cross: np.ndarray  # (target, predictor), over the target's own rows
    squares: np.ndarray  # (target,)
    freedom: np.ndarray  # (target,) its rows, less what was partialled out
    floor: np.ndarray  # (target,) the least noise variance that the values can resolve
    # For a target that lacks rows, (row, predictor) whose products its Gram matrix lacks.
    lacked: dict[int, np.ndarray] = field(default_factory=dict)
    among_targets: np.ndarray | None = None  # (target, target) over all rows, if it is known

    def gram_of(self, target: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The block of the target's own Gram matrix for (..., row) and (..., column) predictors."""
        block = self.gram[rows[..., :, None], columns[..., None, :]]
        if target in self.lacked:
            lacked = self.lacked[target].T
            block -= lacked[rows] @ lacked[columns].swapaxes(-1, -2)
        return block

    def varying(self, target: int) -> np.ndarray:
        """Which predictors are not constant on the target's own rows."""
        lacked = (self.lacked[target] ** 2).sum(axis=0) if target in self.lacked else 0
        return (1 - RIDGE) * self.gram.diagonal() > lacked

    @property
    def target_gram(self) -> np.ndarray:
        """`among_targets`, or else the products at lag 1, which differ by the end rows alone."""
        lag_one = slice(len(self.cross))
        return self.gram[lag_one, lag_one] if self.among_targets is None else self.among_targets

    def overlap(self, slopes: np.ndarray) -> np.ndarray:
        """The (target, predictor) products of the residuals with the predictors."""
        explained = slopes @ self.gram
        for target, lacked in self.lacked.items():
            explained[target] -= lacked @ slopes[target] @ lacked
        return self.cross - explained

    def rss(self, slopes: np.ndarray) -> np.ndarray:
        """Each target's residual sum of squares, which is never zero."""
        rss = self.squares - np.einsum("tk,tk->t", slopes, self.cross + self.overlap(slopes))
        return np.maximum(rss, 0) + np.maximum(self.freedom, 1) * self.floor

    def deviation(self, slopes: np.ndarray, n_parameters: np.ndarray | int) -> np.ndarray:
        """The standard deviation of each target's noise."""
        return np.sqrt(self.rss(slopes) / np.maximum(self.freedom - n_parameters, 1))

    def noise_correlation(self, slopes: np.ndarray) -> np.ndarray:
        """Roughly, the (target, target) correlation of the residuals."""
        mixed = slopes @ (slopes @ self.gram / 2 + self.overlap(slopes)).T
        size = np.sqrt(self.rss(slopes))
        products = self.target_gram - mixed - mixed.T
        live = self.squares > 0
        correlation = np.clip(products / size[:, None] / size, -1, 1) * np.outer(live, live)
        np.fill_diagonal(correlation, 1)
        return correlation

    def scaled(self, predictors: np.ndarray, targets: np.ndarray) -> SegmentProducts:
        """The products of the variables divided by these sizes."""
        square = np.outer(predictors, predictors)
        return replace(
            self,
            gram=self.gram / square,
            cross=self.cross / targets[:, None] / predictors,
            squares=self.squares / targets**2,
            floor=self.floor / targets**2,
            lacked={target: rows / predictors for target, rows in self.lacked.items()},
            among_targets=self.target_gram / np.outer(targets, targets),
        )

    def given(self, factors: np.ndarray) -> SegmentProducts:
        """What is left once the (factor, predictor) combinations are partialled out."""
        mixed = factors @ self.gram
        inverse = np.linalg.inv(ridged(mixed @ factors.T))
        slopes = self.loadings(factors, self.cross) @ factors
        return replace(
            self,
            gram=self.gram - mixed.T @ np.linalg.solve(ridged(mixed @ factors.T), mixed),
            cross=self.overlap(slopes),
            squares=self.squares - np.einsum("tk,tk->t", slopes, self.cross),
            freedom=self.freedom - len(factors),
            lacked={
                target: lacked_given(rows, rows @ factors.T, inverse, mixed)
                for target, rows in self.lacked.items()
            },
            among_targets=self.target_gram - slopes @ self.gram @ slopes.T,
        )

    def loadings(self, factors: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        """The (target, factor) regression on `factors` of what has that `overlap`."""
        pull = overlap @ factors.T
        gram = ridged(factors @ self.gram @ factors.T)
        loadings = np.linalg.solve(gram, pull.T).T
        for target, rows in self.lacked.items():
            lacked = rows @ factors.T
            loadings[target] = np.linalg.solve(gram - lacked.T @ lacked, pull[target])
        return loadings


def lacked_given(
    rows: np.ndarray, regressors: np.ndarray, inverse: np.ndarray, cross: np.ndarray
) -> np.ndarray:
    """What stands for the lacked `rows` once their (row, regressor) `regressors` are taken out.

    `inverse` is of the regressors' Gram matrix and `cross` holds their products with the variables,
    both over all rows. This is the formula for deleting cases from a regression: the rows'
    residuals, over the root of one less their leverage.
    """
    share, axes = np.linalg.eigh(np.eye(len(rows)) - regressors @ inverse @ regressors.T)
    kept = share > RIDGE  # the rest are regressors that only these rows have
    return (axes[:, kept] / np.sqrt(share[kept])).T @ (rows - regressors @ inverse @ cross)


def ridged(gram: np.ndarray) -> np.ndarray:
    """A Gram matrix, or a stack of them, that can be inverted."""
    return gram + RIDGE * np.eye(gram.shape[-1])


def critical_deviance(rho: float, n_links: np.ndarray, inflation: np.ndarray) -> np.ndarray:
    """What `n_links` absent links gain as rarely as one does `rho` squared.

    Where their gains are correlated, the sum has `inflation` times the variance of a chi-square,
    and is taken for a scaled one with the same two moments (Satterthwaite).
    """
    chance = max(2 * ndtr(-rho), 1e-300)
    return inflation * chdtri(np.maximum(n_links, 1) / inflation, chance)


def max_links(freedom: np.ndarray) -> np.ndarray:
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
        wrong = np.flatnonzero(np.where(chosen, ~passes, passes & (entries < _MAX_ENTRIES)))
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
        self._room = max_links(self._freedom)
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
