"""The cross-products of one segment, which are all that the structured fits know of it."""

from dataclasses import dataclass, field, replace

import numpy as np

# Added to the diagonal of a Gram matrix of unit predictors, so that copies of a channel, or
# channels that sum to zero, share a slope and do not make the matrix singular.
RIDGE = 1e-9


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
