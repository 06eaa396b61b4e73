"""Stepwise selection of groups of links by likelihood-ratio tests, from cross-products.

`SegmentProducts` are the sufficient statistics of one segment, and all that the structured fits
know of it.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import chdtri, ndtr

# Added to the diagonal of a Gram matrix of unit predictors, so that copies of a channel, or
# channels that sum to zero, share a slope and do not make the matrix singular.
RIDGE = 1e-9
_MAX_ENTRIES = 3  # times that one group may enter, which ends any cycle of adding and dropping


@dataclass(frozen=True, kw_only=True)
class SegmentProducts:
    """Centred sums over a segment's rows. The predictors are all channels at lag 1, 2 and so on.

    Other regressors are partialled out beforehand, and like the mean each takes one from `freedom`.
    """

    gram: np.ndarray  # (predictor, predictor), over all rows
    cross: np.ndarray  # (target, predictor), over the target's own rows
    squares: np.ndarray  # (target,)
    freedom: np.ndarray  # (target,) degrees of freedom: its rows, less what was partialled out
    floor: np.ndarray  # (target,) the least noise variance that the values can resolve
    # For a target with missing values, the (row, predictor) rows to delete from the Gram matrix.
    deleted: dict[int, np.ndarray] = field(default_factory=dict)
    target_products: np.ndarray | None = None  # (target, target) over all rows, if known

    def gram_of(self, target: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The block of the target's own Gram matrix for (..., row) and (..., column) predictors."""
        block = self.gram[rows[..., :, None], columns[..., None, :]]
        if target in self.deleted:
            deleted = self.deleted[target].T
            block -= deleted[rows] @ deleted[columns].swapaxes(-1, -2)
        return block

    def varying(self, target: int) -> np.ndarray:
        """Which predictors are not constant on the target's own rows."""
        deleted = (self.deleted[target] ** 2).sum(axis=0) if target in self.deleted else 0
        return (1 - RIDGE) * self.gram.diagonal() > deleted

    @property
    def target_gram(self) -> np.ndarray:
        """`target_products`, or else those at lag 1, which differ by the end rows alone."""
        lag_one = slice(len(self.cross))
        return self.gram[lag_one, lag_one] if self.target_products is None else self.target_products

    def residual_cross(self, slopes: np.ndarray) -> np.ndarray:
        """The (target, predictor) products of the predictors with the residuals, X'(y - Xb)."""
        explained = slopes @ self.gram
        for target, deleted in self.deleted.items():
            explained[target] -= deleted @ slopes[target] @ deleted
        return self.cross - explained

    def rss(self, slopes: np.ndarray) -> np.ndarray:
        """Each target's residual sum of squares, which is never zero."""
        rss = self.squares - np.einsum("tk,tk->t", slopes, self.cross + self.residual_cross(slopes))
        return np.maximum(rss, 0) + np.maximum(self.freedom, 1) * self.floor

    def deviation(self, slopes: np.ndarray, n_parameters: np.ndarray | int) -> np.ndarray:
        """The standard deviation of each target's noise."""
        return np.sqrt(self.rss(slopes) / np.maximum(self.freedom - n_parameters, 1))

    def noise_correlation(self, slopes: np.ndarray) -> np.ndarray:
        """Roughly, the (target, target) correlation of the residuals."""
        mixed = slopes @ (slopes @ self.gram / 2 + self.residual_cross(slopes)).T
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
            deleted={target: rows / predictors for target, rows in self.deleted.items()},
            target_products=self.target_gram / np.outer(targets, targets),
        )

    def partial_out(self, factors: np.ndarray) -> SegmentProducts:
        """The products of the residuals on some (factor, predictor) combinations of the predictors.

        By the Frisch-Waugh-Lovell theorem, slopes fitted to these are those of a regression that
        also has the factors.
        """
        mixed = factors @ self.gram
        inverse = np.linalg.inv(_ridged(mixed @ factors.T))
        slopes = self.loadings(factors, self.cross) @ factors
        return replace(
            self,
            gram=self.gram - mixed.T @ np.linalg.solve(_ridged(mixed @ factors.T), mixed),
            cross=self.residual_cross(slopes),
            squares=self.squares - np.einsum("tk,tk->t", slopes, self.cross),
            freedom=self.freedom - len(factors),
            deleted={
                target: case_deletion_residuals(rows, rows @ factors.T, inverse, mixed)
                for target, rows in self.deleted.items()
            },
            target_products=self.target_gram - slopes @ self.gram @ slopes.T,
        )

    def loadings(self, factors: np.ndarray, residual_cross: np.ndarray) -> np.ndarray:
        """The (target, factor) regression on `factors` of residuals with that `residual_cross`."""
        factor_cross = residual_cross @ factors.T
        gram = _ridged(factors @ self.gram @ factors.T)
        loadings = np.linalg.solve(gram, factor_cross.T).T
        for target, rows in self.deleted.items():
            deleted = rows @ factors.T
            loadings[target] = np.linalg.solve(gram - deleted.T @ deleted, factor_cross[target])
        return loadings


def select_groups(
    products: SegmentProducts,
    groups: np.ndarray,
    proposal: np.ndarray,
    rho: float,
    inflation: np.ndarray,
) -> np.ndarray:
    """The (target, predictor) support in which each group passes, and no further one would.

    This is stepwise selection in both directions. A group may span several targets, and its
    likelihood-ratio statistic is the sum of theirs.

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
    targets = [_TargetRegression(products, t, groups[t], proposal[t]) for t in range(len(groups))]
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


def least_squares(products: SegmentProducts, support: np.ndarray) -> np.ndarray:
    """The (target, predictor) slopes that are free where `support` is true, and else zero."""
    slopes = np.zeros(support.shape)
    for target, kept in enumerate(map(np.flatnonzero, support)):
        gram = _ridged(products.gram_of(target, kept, kept))
        slopes[target, kept] = np.linalg.solve(gram, products.cross[target, kept])
    return slopes


def critical_deviance(rho: float, n_links: np.ndarray, inflation: np.ndarray) -> np.ndarray:
    """The critical value for `n_links` links, at the level of a two-sided z test at `rho`.

    It is a quantile of the chi-square. Where the links' gains are correlated, their sum has
    `inflation` times its variance, and is taken for a scaled chi-square with the same two moments
    (Satterthwaite, 1946).
    """
    p_value = max(2 * ndtr(-rho), 1e-300)
    return inflation * chdtri(np.maximum(n_links, 1) / inflation, p_value)


def max_links(freedom: np.ndarray) -> np.ndarray:
    """A quarter of a target's degrees of freedom, and at least two, stay to measure its noise."""
    return np.maximum(freedom - np.maximum(freedom // 4, 2), 0)


def case_deletion_residuals(
    rows: np.ndarray, regressors: np.ndarray, inverse: np.ndarray, cross: np.ndarray
) -> np.ndarray:
    """Rows Z such that deleting the cases `rows` takes Z'Z from the residuals' cross-products.

    `rows` is (row, variable) and `regressors` is (row, regressor). `inverse` is of the regressors'
    Gram matrix and `cross` holds their (regressor, variable) products, both over all rows. With
    the cases' residuals E and their block H of the hat matrix, Z'Z = E' (I - H)^-1 E (Cook and
    Weisberg, 1982).
    """
    hat = regressors @ inverse @ regressors.T
    residuals = rows - regressors @ inverse @ cross
    eigenvalues, eigenvectors = np.linalg.eigh(np.eye(len(rows)) - hat)
    kept = eigenvalues > RIDGE  # the rest are regressors that only these rows have
    return (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T @ residuals


def _ridged(gram: np.ndarray) -> np.ndarray:
    """A Gram matrix, or a stack of them, that can be inverted."""
    return gram + RIDGE * np.eye(gram.shape[-1])


class _TargetRegression:
    """One target's regression. A *part* is those of its slopes that are in one group."""

    def __init__(
        self, products: SegmentProducts, target: int, labels: np.ndarray, proposal: np.ndarray
    ) -> None:
        """Start from the groups with the largest norms in `proposal`, up to `max_links` links.

        `labels` has each slope's group. Both are (predictor,).
        """
        self._gram, self._cross = partial(products.gram_of, target), products.cross[target]
        self._squares, self._freedom = products.squares[target], products.freedom[target]
        self._min_rss = max(self._freedom, 1) * products.floor[target]
        self._max_links = max_links(self._freedom)
        self._varies = products.varying(target)
        self.groups, self._part, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        self._n_links = np.bincount(self._part, self._varies)
        # Parts of one size are tested together: (part,) and their (part, size) predictors.
        order = np.argsort(self._part, kind="stable")
        first = np.cumsum(sizes) - sizes
        alike = {size: np.flatnonzero(sizes == size) for size in set(sizes.tolist())}
        self._stacks = [
            (parts, order[first[parts, None] + np.arange(size)]) for size, parts in alike.items()
        ]
        norms = np.bincount(self._part, proposal**2)
        largest = np.argsort(-norms)
        self._active = norms > 0
        self._active[largest[np.cumsum(self._n_links[largest]) > self._max_links]] = False
        self.tests = self._test()

    @property
    def support(self) -> np.ndarray:
        return self._active[self._part] & self._varies

    def move(self, group: int, *, enter: bool) -> None:
        part = np.searchsorted(self.groups, group)
        self._active[part] = enter and self.tests[2, part] > 0
        self.tests = self._test()

    def _test(self) -> np.ndarray:
        """(3, part): whether it is in, its likelihood-ratio statistic, and its number of links.

        For a part of q links, and f residual degrees of freedom with it, the statistic is
        (f + q / 2 - 1) log(RSS without it / RSS with it). A part that the target has no room for
        counts as empty.
        """
        kept = np.flatnonzero(self.support)
        rows = self._gram(kept, np.arange(len(self._cross)))
        # Solved for, since a product with the inverse loses too much on collinear predictors.
        sides = np.column_stack([self._cross[kept], rows, np.eye(len(kept))])
        solved = np.linalg.solve(_ridged(rows[:, kept]), sides)
        slopes = solved[:, 0]
        auxiliary, inverse = np.hsplit(solved[:, 1:], [len(self._cross)])
        residual_cross = self._cross - slopes @ rows
        rss = max(self._squares - slopes @ self._cross[kept], 0)
        extra_ss = np.zeros(len(self.groups))  # each part's extra sum of squares
        for parts, predictors in self._stacks:
            inside = self._active[parts]
            out = predictors[~inside]
            explained = rows.T[out] @ auxiliary.T[out].swapaxes(1, 2)
            unexplained = self._gram(out, out) - explained
            extra_ss[parts[~inside]] = _quadratic_form(residual_cross[out], unexplained)
            if inside.any():
                varies = self._varies[predictors[inside]]
                place = np.searchsorted(kept, predictors[inside]) * varies
                covariance = inverse[place[:, :, None], place[:, None]]
                covariance *= varies[:, :, None] & varies[:, None]
                extra_ss[parts[inside]] = _quadratic_form(slopes[place] * varies, covariance)
        n_links = self._n_links * (self._active | (len(kept) + self._n_links <= self._max_links))
        rss_with = np.maximum(rss - extra_ss * ~self._active, 0) + self._min_rss
        freedom_with = self._freedom - len(kept) - n_links * ~self._active
        # Bartlett's correction makes the deviance close to a chi-square in a short segment too.
        deviance = (freedom_with + n_links / 2 - 1) * np.log1p(extra_ss / rss_with)
        return np.array([self._active, np.where(n_links > 0, deviance, 0), n_links])


def _quadratic_form(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """v' M^-1 v for each of the (part, size) vectors and (part, size, size) matrices."""
    solved = np.linalg.solve(_ridged(matrices), vectors[..., None])[..., 0]
    return np.maximum((vectors * solved).sum(axis=1), 0)
