"""The structured solvers, against their optimality conditions and regressions on the rows."""

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import MultiTaskLasso

from xbreaks._core.solvers.group_selection import (
    SegmentProducts,
    case_deletion_residuals,
    select_groups,
)
from xbreaks._core.solvers.proximal import group_lasso, sparse_plus_low_rank
from xbreaks._core.var.structures import _fit_segment, _group_labels

EXACT = {"tolerance": 1e-9, "max_steps": 50_000}
GROUPED = ["by_source", "by_target", "by_pair"]


def regression(n_rows=200, gaps=False, seed=0):
    """Five targets on ten correlated unit predictors: products, and each target's (x, y)."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_rows, 10)) + 0.7 * rng.normal(size=(n_rows, 1))
    x = (x - x.mean(axis=0)) / x.std(axis=0) / np.sqrt(n_rows)
    slopes = 10 * np.outer(rng.normal(size=5), rng.normal(size=10)) * (rng.random(5) < 0.7)[:, None]
    y = x @ (slopes + 15 * np.eye(5, 10, k=1)).T + rng.normal(size=(n_rows, 5))
    kept = [rng.random(n_rows) >= (0.3 if gaps and target % 2 else 0) for target in range(5)]
    rows = [(x[k] - x[k].mean(axis=0), y[k, t] - y[k, t].mean()) for t, k in enumerate(kept)]
    products = SegmentProducts(
        gram=x.T @ x,
        cross=np.array([y @ x for x, y in rows]),
        squares=np.array([y @ y for _, y in rows]),
        freedom=np.array([len(y) - 1 for _, y in rows]),
        floor=np.full(5, 1e-12),
        deleted={
            t: case_deletion_residuals(
                x[~k], np.ones(((~k).sum(), 1)), np.eye(1) / n_rows, np.zeros((1, 10))
            )
            for t, k in enumerate(kept)
            if not k.all()
        },
        target_products=np.cov(y.T) * (n_rows - 1),
    )
    return products, rows


def overlap(rows, slopes):
    return np.array([(y - x @ one) @ x for (x, y), one in zip(rows, slopes, strict=True)])


@pytest.mark.parametrize(("n_rows", "gaps"), [(200, False), (200, True), (8, False)])
@pytest.mark.parametrize("structure", GROUPED)
def test_the_group_lasso_is_optimal(structure, n_rows, gaps):
    products, rows = regression(n_rows, gaps)
    groups = _group_labels(structure, 5, 10)
    penalties = 8 * np.sqrt(np.bincount(groups.ravel()))
    slopes = group_lasso(products, groups, penalties, **EXACT)
    pull, n_empty = overlap(rows, slopes), 0
    for group, penalty in enumerate(penalties):
        own, force = slopes[groups == group], pull[groups == group]
        if own.any():
            np.testing.assert_allclose(force, penalty * own / np.linalg.norm(own), atol=1e-6)
        else:
            n_empty += 1
            assert np.linalg.norm(force) <= penalty + 1e-6
    assert 0 < n_empty < len(penalties)


def test_the_group_lasso_of_columns_is_the_multi_task_lasso():
    products, rows = regression()
    slopes = group_lasso(products, np.indices((5, 10))[1], np.full(10, 12.0), **EXACT)
    peer = MultiTaskLasso(alpha=12 / 200, tol=1e-12).fit(rows[0][0], np.c_[*(y for _, y in rows)])
    np.testing.assert_allclose(slopes, peer.coef_, atol=1e-6)


@pytest.mark.parametrize(("n_rows", "gaps"), [(200, False), (200, True), (8, False)])
def test_sparse_plus_low_rank_is_optimal(n_rows, gaps):
    products, rows = regression(n_rows, gaps)
    sparse, low_rank = sparse_plus_low_rank(products, 3.0, 6.0, **EXACT)
    pull = overlap(rows, sparse + low_rank)
    assert 0 < np.count_nonzero(sparse) < sparse.size
    assert np.abs(pull).max() <= 3 + 1e-6
    np.testing.assert_allclose(pull[sparse != 0], 3 * np.sign(sparse[sparse != 0]), atol=1e-6)
    # A subgradient of the nuclear norm: within the dual ball, and attaining the norm.
    assert 0 < np.linalg.matrix_rank(low_rank, 1e-8) < 5
    assert np.linalg.norm(pull, 2) <= 6 + 1e-6
    assert np.vdot(pull, low_rank) == pytest.approx(6 * np.linalg.norm(low_rank, "nuc"))


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("structure", GROUPED)
def test_every_kept_group_passes_its_test_and_no_other_would(structure, start):
    products, rows = regression(gaps=True, seed=3)
    groups = _group_labels(structure, 5, 10)
    n_groups = groups.max() + 1
    support = select_groups(products, groups, np.full((5, 10), start), 3.0, np.ones(n_groups))
    assert 0 < support.sum() < support.size
    for group in range(n_groups):
        deviance = 0
        for (x, y), kept, part in zip(rows, support, groups == group, strict=True):
            with_it, without = (
                np.sum((y - x[:, free] @ np.linalg.lstsq(x[:, free], y)[0]) ** 2)
                for free in (kept | part, kept & ~part)
            )
            bartlett = len(y) - 2 - (kept | part).sum() + part.sum() / 2
            deviance += bartlett * np.log(without / with_it)
        passes = stats.chi2.sf(deviance, (groups == group).sum()) < 2 * stats.norm.sf(3)
        assert (support[groups == group] == passes).all()


@pytest.mark.parametrize("structure", [*GROUPED, "low_rank"])
def test_the_links_are_free_of_shrinkage(structure):
    products, rows = regression(gaps=True)
    fit = _fit_segment(products, structure, 3.0)
    links = fit.slopes != fit.low_rank
    assert links.any()
    np.testing.assert_allclose(overlap(rows, fit.slopes)[links], 0, atol=1e-5)


@pytest.mark.parametrize("gaps", [False, True])
def test_no_small_move_of_the_same_rank_improves_the_low_rank_part(gaps):
    products, rows = regression(gaps=gaps)
    fit = _fit_segment(products, "low_rank", 3.0)
    assert fit.converged
    assert np.linalg.matrix_rank(fit.low_rank, 1e-8) == 1
    deviation = products.deviation(fit.slopes, fit.n_parameters)[:, None]
    left, _, right = np.linalg.svd(fit.low_rank / deviation)
    pull = overlap(rows, fit.slopes) / deviation  # in standard errors
    np.testing.assert_allclose(pull @ right[0], 0, atol=1e-5)
    np.testing.assert_allclose(left[:, 0] @ pull, 0, atol=0.2)


def test_the_noise_correlation_is_that_of_the_residuals_on_any_scale():
    products, rows = regression()
    slopes, sizes = np.random.default_rng(1).normal(size=(5, 10)), np.arange(1.0, 11)
    expected = np.corrcoef([y - x @ one for (x, y), one in zip(rows, slopes, strict=True)])
    found = products.scaled(sizes, sizes[5:]).noise_correlation(slopes * sizes / sizes[5:, None])
    np.testing.assert_allclose(found, expected, atol=1e-9)
