"""The place of a break, and its interval."""

import numpy as np

from xbreaks._core.search.location import locate


def test_rounding_in_a_flat_stretch_does_not_move_an_interval():
    before = np.append(1 + 4 * np.random.default_rng(0).standard_normal(59), 9)

    def located(after):
        return locate(lambda *_: np.append(before, after), np.array([[0, 60, 120]]))

    flat = np.full(60, -2.0)
    np.testing.assert_array_equal(located(flat), located(flat + np.resize([0, 4e-16], 60)))
