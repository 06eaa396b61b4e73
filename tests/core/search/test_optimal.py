"""The searches of stage two, against brute force."""

from itertools import combinations

import numpy as np
import pytest

from xbreaks._core.data.samples import Numbering
from xbreaks._core.search.optimal import (
    MAX_EXHAUSTIVE,
    eliminate_backward,
    segment_graph,
    widen_graph,
)

N = 100
ONE = Numbering(N)


def problem(seed):
    """Candidates, and a cost with no structure that a search could lean on."""
    rng = np.random.default_rng(seed)
    table = (
        rng.random((N + 1, N + 1)) + np.abs(np.subtract.outer(*[np.arange(N + 1)] * 2)) ** 2 / 1e3
    )
    return np.sort(rng.choice(np.arange(1, N), 8, replace=False)), lambda r: table[r[:, 0], r[:, 1]]


def total(cost, breaks):
    return cost(ONE.segments_of(breaks)).sum()


def subsets(candidates, min_size):
    for count in range(len(candidates) + 1):
        for subset in combinations(candidates, count):
            if np.diff([0, *subset, N]).min() >= min_size:
                yield subset


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("min_size", [1, 12])
@pytest.mark.parametrize("most_pointers", [0, 2**20], ids=["checkpoints", "whole table"])
def test_the_exact_search_beats_every_subset(seed, min_size, most_pointers, monkeypatch):
    monkeypatch.setattr("xbreaks._core.search.optimal._MAX_POINTERS", most_pointers)
    candidates, cost = problem(seed)
    graph, allowed = (
        segment_graph(candidates, ONE, min_size, cost),
        list(subsets(candidates, min_size)),
    )
    for price in (0.0, 0.5, 20.0):
        best = min(allowed, key=lambda subset: total(cost, subset) + price * len(subset))
        assert tuple(graph.optimal_partition(cost(graph.ranges), np.array([price]))) == best
    for count in {len(subset) for subset in allowed}:
        best = min((s for s in allowed if len(s) == count), key=lambda s: total(cost, s))
        [least] = graph.min_cost_by_count(cost(graph.ranges), count)
        breaks = graph.segment_neighbourhood(cost(graph.ranges), np.array([0]), np.array([count]))
        assert tuple(breaks) == best
        assert least[-1] == pytest.approx(total(cost, best))


@pytest.mark.parametrize("seed", range(10))
def test_backward_elimination_follows_the_paper(seed):
    candidates, cost = problem(seed)
    kept, price = list(candidates), 0.3
    while kept:
        fewer = min(combinations(kept, len(kept) - 1), key=lambda subset: total(cost, subset))
        if total(cost, fewer) > total(cost, kept) + price:
            break
        kept = list(fewer)
    assert list(eliminate_backward(candidates, ONE, 1, cost, price)) == kept
    spaced = eliminate_backward(candidates, ONE, 15, cost, 0.0)
    assert np.diff([0, *spaced, N]).min() >= 15


def test_many_candidates_take_a_linear_number_of_segments_and_keep_the_true_breaks():
    rng = np.random.default_rng(0)
    truth = np.arange(2000, 20_000, 2000)
    values = rng.standard_normal(20_000) + 3 * (np.arange(20_000) // 2000 % 2)
    sums = np.append(0, np.cumsum(values))

    def cost(ranges):
        return -(np.diff(sums[ranges]).ravel() ** 2) / np.diff(ranges).ravel()

    candidates = np.arange(10, 20_000, 10)
    graph = segment_graph(candidates, Numbering(20_000), 10, cost)
    assert len(candidates) > MAX_EXHAUSTIVE
    assert len(graph.arcs) < 20 * len(candidates)
    np.testing.assert_array_equal(
        graph.optimal_partition(cost(graph.ranges), np.array([30.0])), truth
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_widened_search_leaves_no_single_change_that_gains(seed):
    rng, n, price = np.random.default_rng(seed), 1500, 12.0
    sums = np.append(0, np.cumsum(rng.standard_normal(n) + np.cumsum(rng.normal(0, 0.1, n))))

    def cost(ranges):
        return -(np.diff(sums[ranges]).ravel() ** 2) / np.diff(ranges).ravel()

    def criterion(breaks):
        return cost(Numbering(n).segments_of(sorted(breaks))).sum() + price * len(breaks)

    candidates = np.arange(5, n, 5)
    graph = widen_graph(
        segment_graph(candidates, Numbering(n), 5, cost), 5, cost, np.array([price])
    )
    best = set(graph.optimal_partition(cost(graph.ranges), np.array([price])))
    added = [best | {candidate} for candidate in candidates]
    dropped = [best - {index} for index in best]
    edges = [0, *sorted(best), n]
    moved = [
        best - {index} | {candidate}
        for before, index, after in zip(edges, edges[1:], edges[2:], strict=False)
        for candidate in range(before + 5, after, 5)
    ]
    assert min(map(criterion, added + dropped + moved)) >= criterion(best) - 1e-9
    assert len(graph.arcs) < 30 * len(candidates)
