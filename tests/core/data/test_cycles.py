"""Cycles of a fixed period, against a known truth."""

import numpy as np

from xbreaks._core.data.cycles import find_cycles


def test_cycles_are_found_across_holes_and_taken_out():
    position = np.delete(np.arange(2000), np.arange(700, 760))
    noise = np.random.default_rng(0).standard_normal((2, len(position)))
    cycles = 3 * np.sin(2 * np.pi * position / 24.3) + np.cos(2 * np.pi * position / 5.1)
    [frequencies], [left] = find_cycles((noise + cycles)[None], position[None])
    np.testing.assert_allclose(np.sort(1 / frequencies), [5.1, 24.3], rtol=1e-3)
    assert (left - noise).std() < 0.2


def test_evenly_spaced_jumps_are_no_cycle():
    position = np.arange(2000)
    values = np.random.default_rng(0).standard_normal((1, 2000)) + 20 * (position // 50 % 2)
    assert find_cycles(values[None], position[None])[0].size == 0
