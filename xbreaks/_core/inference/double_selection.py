"""Every link of a short segment, debiased by double selection.

A link is fitted by least squares beside the columns that predict its target and those that
predict its source. A column left out must then be weak in both, so the bias is of second order.
"""

from functools import partial

import numpy as np

from .estimates import COLLINEAR, EXACT_FIT, Estimates, Fit
from .memory import Memory
from .rows import Rows
from .selection import (
    as_table,
    forward_selection,
    submatrices,
    without_repeats,
)

_RISK = 0.1  # lenient, since a needless column costs less than a missing one


def double_selection(rows: Rows, products: np.ndarray, count: int) -> Fit:
    """The estimates. A target with more links than the rows can bear gets NaN."""
    width, lags, fixed = rows.n_predictors, rows.lags, list(range(rows.n_fixed))
    blocks, masks = zip(*rows.blocks(), strict=True)
    block = np.vstack(blocks)
    most = (count // 2 - 2 * lags) // 2  # so that a regression keeps half its degrees of freedom
    select = partial(forward_selection, products, count, n_predictors=width, risk=_RISK)

    of_sources = []
    for own in rows.lag_columns.tolist():
        others = [[*fixed, *(one for one in own if one != column)] for column in own]
        chosen = as_table([select(*pair, most=most) for pair in zip(own, others, strict=True)])
        best_first = dict.fromkeys(chosen.T[chosen.T >= 0].tolist())
        of_sources.append([*own, *list(best_first)[:most]])
    sources = as_table(of_sources)

    parts, residuals, is_dense = [], [], []
    for target, own in enumerate(rows.lag_columns.tolist()):
        links = select(width + target, [*fixed, *own], most=most + 1)
        is_dense.append(len(links) > most)
        columns, response = [*fixed, *own, *links[:most]], block[:, width + target]
        table = np.hstack([sources, np.tile(columns, (len(sources), 1))])
        parts.append(_links_of(response, block, products, without_repeats(table), lags))
        slopes = np.linalg.lstsq(block[:, columns], response)[0]
        residuals.append(response - block[:, columns] @ slopes)

    errors, memory = np.column_stack(residuals), Memory(lags, len(residuals), rows.n_trials)
    memory.add(errors, np.concatenate(masks))
    has_noise = (errors**2).sum(axis=0) > EXACT_FIT * np.diag(products)[width:]
    estimates = Estimates(*map(np.array, zip(*parts, strict=True)))
    is_collinear = bool(np.isnan(estimates.freedom).any())
    unknown = (~has_noise | is_dense)[:, None]
    return Fit(estimates.without(unknown), memory.matters(has_noise), is_collinear)


def _links_of(
    response: np.ndarray, block: np.ndarray, products: np.ndarray, table: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One target's estimates, from a regression for each source, whose lags lead its row."""
    real, grams = table >= 0, submatrices(products, table)
    size = np.maximum(np.einsum("scc->sc", grams), EXACT_FIT)
    inverse = np.linalg.inv(grams + COLLINEAR * size[:, None] * np.eye(table.shape[1]))
    predictors = block.T[table] * real[..., None]  # (source, place, row)
    influence = inverse @ predictors
    slopes = influence @ response
    squares = (response - np.einsum("sc,sct->st", slopes, predictors)) ** 2
    freedom = len(block) - real.sum(axis=1)
    plain = squares.sum(axis=1) / freedom

    # So few rows make the robust variance too unsteady to be trusted where it is the smaller.
    leverage = np.einsum("sct,sct->st", influence, predictors)
    weights = (influence[:, :lags] ** 2).sum(axis=1)
    robust = (weights * squares / np.maximum(1 - leverage, COLLINEAR)).sum(axis=1)
    variance = np.maximum(plain, robust / np.maximum(weights.sum(axis=1), EXACT_FIT))

    inflation = (np.einsum("scc->sc", inverse) * size)[:, :lags].max(axis=1)
    blank = np.where((inflation * COLLINEAR < 1e-3) & weights.any(axis=1), 1.0, np.nan)
    covariance = (blank * variance)[:, None, None] * inverse[:, :lags, :lags]
    return blank[:, None] * slopes[:, :lags], covariance, blank * freedom
