import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import directed_hausdorff
from sklearn.metrics import confusion_matrix

from xbreaks import metrics, simulate

break_sets = st.lists(st.integers(0, 40), min_size=1, max_size=8, unique=True)


@settings(deadline=None)
@given(break_sets, break_sets)
def test_hausdorff_agrees_with_scipy(truth, estimate):
    one, other = np.c_[truth], np.c_[estimate]
    expected = max(directed_hausdorff(one, other)[0], directed_hausdorff(other, one)[0])
    assert metrics.hausdorff(truth, estimate) == expected


@settings(deadline=None)
@given(break_sets, break_sets, st.integers(0, 10))
def test_f1_counts_the_largest_one_to_one_matching(truth, estimate, margin):
    close = np.abs(np.subtract.outer(truth, estimate)) <= margin
    matches = close[linear_sum_assignment(close, maximize=True)].sum()
    expected = 2 * matches / (len(truth) + len(estimate))
    assert metrics.f1_score(truth, estimate, margin) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("truth", "estimate", "distance", "f1"),
    [
        ([], [], 0, 1),
        ([5], [], np.inf, 0),
        ([], [5], np.inf, 0),
        ([], [-1, -1], 0, 1),
        ([3, -1], [4, -1, np.nan], 1, 1),
        (np.array([3], np.uint8), np.array([4], np.uint8), 1, 1),
    ],
)
def test_empty_and_padded_breaks(truth, estimate, distance, f1):
    assert metrics.hausdorff(truth, estimate) == distance
    assert metrics.f1_score(truth, estimate) == f1


def test_rates_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    truth, estimate = rng.choice([-1.0, 0, 0, 2], size=(2, 3, 2, 5, 5))
    rates = confusion_matrix(truth.ravel() != 0, estimate.ravel() != 0, normalize="true")
    assert metrics.false_positive_rate(truth, estimate) == pytest.approx(rates[0, 1])
    assert metrics.true_positive_rate(truth, estimate) == pytest.approx(rates[1, 1])


def test_relative_error_is_a_ratio_of_frobenius_norms():
    assert metrics.relative_error([[3, 0], [0, 4]], [[3, 1], [0, 4]]) == pytest.approx(1 / 5)


def test_coefficients_with_nothing_to_find_or_nothing_to_avoid():
    zeros, ones = np.zeros((2, 2)), np.ones((2, 2))
    assert metrics.relative_error(zeros, zeros) == 0
    assert metrics.relative_error(zeros, ones) == np.inf
    assert metrics.true_positive_rate(zeros, ones) == 1
    assert metrics.false_positive_rate(ones, ones) == 0


def test_padding_and_the_order_of_dimensions_and_channels_do_not_count():
    truth = simulate("paper4")["coefficients"]
    estimate = truth.pad(segment=(0, 2), lag=(0, 1)).isel(target=slice(None, None, -1)).T
    assert metrics.relative_error(truth, estimate) == 0


def test_a_lag_that_only_the_estimate_has_is_an_error():
    truth, estimate = np.ones((1, 1, 1, 1)), np.ones((1, 2, 1, 1))
    assert metrics.relative_error(truth, estimate) == 1
    assert metrics.false_positive_rate(truth, estimate) == 1
    assert metrics.true_positive_rate(estimate, truth) == 0.5


@pytest.mark.parametrize(
    ("metric", "arguments", "message"),
    [
        (metrics.hausdorff, ([1], [[1], [2]]), "one recording"),
        (metrics.f1_score, ([1], [1], -1), "margin"),
        (metrics.relative_error, (np.ones((3, 1, 2, 2)), np.ones((2, 1, 2, 2))), "n_breaks=2"),
        (metrics.relative_error, (np.ones((2, 2)), np.ones((3, 3))), "shape"),
        (metrics.true_positive_rate, ([1, 1], [1, np.nan]), "NaN"),
    ],
)
def test_what_cannot_be_compared_is_refused(metric, arguments, message):
    with pytest.raises(ValueError, match=message):
        metric(*arguments)


def test_a_whole_dataset_or_times_are_refused():
    with pytest.raises(TypeError, match="break_index"):
        metrics.hausdorff(simulate("paper1"), [1])
    with pytest.raises(TypeError, match="datetime64"):
        metrics.hausdorff([1], np.array(["2020-01-01"], "datetime64[s]"))


@pytest.mark.parametrize("seed", range(20))
def test_covering_is_that_of_the_segments_as_sets(seed):
    rng = np.random.default_rng(seed)
    truth, found = (rng.choice(np.arange(1, 40), rng.integers(6), replace=False) for _ in range(2))
    true, ours = (
        [set(one) for one in np.split(np.arange(40), np.sort(at))] for at in (truth, found)
    )
    expected = sum(len(a) * max(len(a & b) / len(a | b) for b in ours) for a in true) / 40
    assert metrics.covering(truth, [*found, -1], 40) == pytest.approx(expected)


def test_covering_refuses_a_length_that_cannot_be_the_recordings():
    with pytest.raises(ValueError, match="past n_samples"):
        metrics.covering([100], [], 50)
    with pytest.raises(ValueError, match="length of the recording"):
        metrics.covering([], [], 0)
