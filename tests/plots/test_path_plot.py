import numpy as np
import pytest
import xarray as xr
from drawn import assert_nothing_is_cut_off, collection, key

from xbreaks._plots.path import _lines


def crossed(ax, penalty):
    """Where the lines are that a level line at `penalty` crosses."""
    pieces = np.vstack([one.get_segments() for one in ax.collections])
    return np.sort([x for (x, low), (_, high) in pieces if low < penalty < high])


def test_a_level_line_crosses_the_breaks_that_its_penalty_gives(data):
    path = data.breaks.penalty_path()
    above, below = path.breaks.plot_path(data)

    for step in range(path.sizes["step"]):
        times = path["break_time"][step].dropna("breakpoint")
        found = crossed(below, 1.0001 * float(path["penalty_lower"][step]))
        np.testing.assert_allclose(found, times, atol=1.0)
    default = data.breaks.detect()["break_time"].values
    np.testing.assert_allclose(crossed(below, 1), default)
    assert [line[0, 0] for line in collection(above, "break").get_segments()] == default.tolist()
    assert "default penalty" in key(below)
    assert above.get_xlim() == below.get_xlim()
    assert_nothing_is_cut_off(below.figure)


def test_a_break_that_moves_a_little_or_returns_is_one_line():
    steps = [np.array(one, int) for one in ([], [500], [300, 700], [302, 498, 700])]
    lines = _lines(steps, np.array([8, 4, 2, 0.5]), np.array([np.inf, 8, 4, 2]), 1000)
    found = {line.position: line.ranges for line in lines}
    assert found == {498: [[4, 8], [0.5, 2]], 302: [[0.5, 4]], 700: [[0.5, 4]]}


def test_one_recording_of_a_batch_is_drawn_even_with_no_break(data):
    both = xr.concat([data, data], "subject").assign_coords(subject=["a", "b"])
    path = both.chunk().breaks.penalty_path(min_size=200)
    _, below = path.breaks.plot_path(both.sel(subject="b"), kind="heatmap")
    assert key(below) == ["default penalty"]
    with pytest.raises(ValueError, match="Select one first"):
        path.breaks.plot_path(both)
    above, _ = both.breaks.penalty_path(share="subject").breaks.plot_path(both)
    assert above.get_title() == "subject a, with the study's breaks"


def test_a_path_and_a_result_are_not_taken_for_each_other(data, result):
    path = data.breaks.penalty_path()
    with pytest.raises(ValueError, match="not a path"):
        result.breaks.plot_path(data)
    with pytest.raises(ValueError, match="This is a path"):
        path.breaks.summary()
    with pytest.raises(ValueError, match="in data, but at"):
        path.breaks.plot_path(data.assign_coords(time=data["time"] + 1))
