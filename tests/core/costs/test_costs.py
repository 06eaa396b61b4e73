"""Running sums, their deviances and merging, against explicit regressions and brute force."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from scipy.signal import lfilter
from statsmodels.api import WLS

from xbreaks._core.costs.deviance import least_squares, range_deviances
from xbreaks._core.costs.equations import (
    INNOVATION,
    STORED,
    Equations,
    Signals,
    residuals,
    term_values,
)
from xbreaks._core.costs.segment_costs import without_ranges
from xbreaks._core.costs.sums import block_edges, running_sums
from xbreaks._core.data.samples import Numbering
from xbreaks._core.search.bottom_up import merge_blocks

RNG = np.random.default_rng(0)
VALUES = np.vstack([np.ones(300), RNG.standard_normal((2, 300)).cumsum(axis=0)])
VALUES[1:, 170:] *= 2
# The constant, both channels at lag 1, the mean of the first at lags 3 and 4, and both now.
TERMS = np.array([(0, 0, 1), (1, 1, 1), (2, 1, 1), (1, 3, 2), (1, 0, 1), (2, 0, 1)])
CHOSEN = [[0, 1, 2, 3, -1, 4], [0, 1, 2, 3, 4, 5]]
SIGNALS = Signals(VALUES[None].astype(STORED), np.ones((1, 2, 300), bool), 1, np.array([0.8]))
WEIGHTS = (RNG.uniform(0.5, 1, (2, 300)) * (RNG.random((2, 300)) > 0.1)).astype(STORED)


def equations_of(chosen):
    return Equations.of(TERMS, np.full((1, 6), 1e-13), np.array([chosen]), np.arange(len(chosen)))


EQUATIONS = equations_of(CHOSEN)


def of_first(items):
    """The owner of each of the `items`, in a stack of one."""
    return np.zeros(len(items), dtype=np.int64)


def sums_at(edges, weights=WEIGHTS, signals=SIGNALS, equations=EQUATIONS):
    edges, weights = np.array(edges), weights[None].astype(STORED)
    return running_sums(signals, equations, weights, of_first(edges), edges)


@pytest.mark.parametrize("n_trials", [1, 3])
def test_a_term_is_a_mean_of_earlier_samples_of_the_same_trial(n_trials):
    rows = np.arange(30, 60)
    expected = (VALUES[1, rows - 3 * n_trials] + VALUES[1, rows - 4 * n_trials]) / 2
    signals = SIGNALS._replace(values=VALUES[None], n_trials=n_trials)
    np.testing.assert_allclose(term_values(signals, TERMS, 30, 60)[0, 3], expected)


def test_the_equations_are_weighted_least_squares():
    sums = sums_at([0, 40, 41, 299])
    coefficients, [variance] = least_squares(sums[3:] - sums[1], of_first([0]), EQUATIONS)
    errors = residuals(SIGNALS, EQUATIONS, coefficients)[0, :, 40:299]
    for target, chosen in enumerate(np.array(CHOSEN)):
        *x, y = term_values(SIGNALS, TERMS[chosen[chosen >= 0]], 40, 299)[0]
        weights = WEIGHTS[target, 40:299].astype(float)
        fit = WLS(y[weights > 0], np.transpose(x)[weights > 0], weights[weights > 0]).fit()
        np.testing.assert_allclose(errors[target, weights > 0], fit.resid, atol=1e-8)
        assert variance[target] == pytest.approx(fit.ssr / (fit.df_resid - 1))


def test_the_variances_multiply_to_the_determinant_of_the_noise():
    sums = sums_at([10, 300], np.ones((2, 300)))
    columns = term_values(SIGNALS, TERMS, 10, 300)[0].T
    errors = columns[:, 4:] - columns[:, :4] @ np.linalg.lstsq(columns[:, :4], columns[:, 4:])[0]
    rss = least_squares(sums[1:], of_first([0]), EQUATIONS)[1] * (290 - EQUATIONS.n_parameters)
    assert rss.prod() == pytest.approx(np.linalg.det(errors.T @ errors))


def test_a_needless_split_gains_nothing_on_average():
    equations = equations_of([[0, 4]])
    values = np.vstack([np.ones(200_000), np.random.default_rng(1).standard_normal(200_000)])
    signals = SIGNALS._replace(values=values[None].astype(STORED))
    sums = sums_at(range(0, 200_001, 100), values[:1], signals, equations)
    first = np.arange(0, 2000, 2)[:, None]
    whole, left, right = (
        range_deviances(sums, sums, first + part, of_first(first), equations)
        for part in np.array([(0, 2), (0, 1), (1, 2)])
    )
    assert abs((whole - left - right).mean()) < 0.2  # a chi-squared gain would be 2


@pytest.mark.parametrize("n_blocks", [2, 7, 30])
def test_merging_always_takes_the_pair_that_loses_least(n_blocks):
    sums = sums_at(np.arange(n_blocks + 1) * (300 // n_blocks))
    equations = EQUATIONS._replace(weight=np.array([[1.0, 0.4]]))

    def cost(edges):
        rows = np.array([*pairwise(edges)])
        return (range_deviances(sums, sums, rows, of_first(rows), EQUATIONS) @ [1, 0.4]).sum()

    merges = merge_blocks(sums, of_first(sums), equations)
    edges = [*range(n_blocks + 1)]
    for edge, gain in zip(merges.edge[0, ::-1], merges.gain[0, ::-1], strict=True):
        losses = {one: cost([e for e in edges if e != one]) - cost(edges) for one in edges[1:-1]}
        assert (edge, gain) == (min(losses, key=losses.get), pytest.approx(min(losses.values())))
        edges.remove(edge)
    assert merges.cost[0] == pytest.approx(cost(edges))
    expected = isotonic_regression(merges.gain[0], increasing=False).x
    np.testing.assert_allclose(merges.isotonic_gains()[0], expected)


def test_blocks_stay_where_they_are_when_the_start_is_cut():
    surprise, length = np.random.default_rng(0).chisquare(3, (1, 3000)), np.array([11])
    whole, cropped = block_edges(surprise, length)[1], block_edges(surprise[:, 37:], length)[1] + 37
    assert np.diff(whole).mean() == pytest.approx(11, rel=0.1)
    np.testing.assert_array_equal(whole[whole > 50], cropped[cropped > 50])


def test_an_innovation_is_what_the_common_memory_leaves():
    noise = np.random.default_rng(0).standard_normal((2, 300))
    signals = SIGNALS._replace(values=lfilter([1], [1, -0.8], noise)[None])
    innovations = term_values(signals, np.array([(0, *INNOVATION), (1, *INNOVATION)]), 1, 300)
    np.testing.assert_allclose(innovations[0], noise[:, 1:])


def test_running_sums_can_leave_out_ranges_that_overlap():
    amounts, left_out = np.arange(1.0, 41), [[5, 12], [10, 14], [30, 33]]
    kept = amounts * [not any(a <= t < b for a, b in left_out) for t in range(40)]
    rest = without_ranges(
        lambda samples: np.append(0, amounts.cumsum())[samples, None],
        np.array(left_out),
        Numbering(40),
    )
    np.testing.assert_allclose(rest(np.arange(41))[:, 0], np.append(0, kept.cumsum()))
