import numpy as np
import pytest
import xarray as xr
from drawn import assert_nothing_is_cut_off, collection, links_of, texts, wording
from matplotlib.colors import to_hex

import xbreaks

STRONGER, WEAKER = "#d55e00", "#0072b2"


@pytest.fixture(scope="module")
def three():
    """In the middle, 0 stops driving 1, 2 inhibits 3, and 4 remembers. 1 always drives 2."""
    coefficients = np.zeros((3, 1, 5, 5))
    coefficients[:, 0, 2, 1] = 0.7
    coefficients[[0, 2], 0, 1, 0] = 0.6
    coefficients[1, 0, 3, 2], coefficients[1, 0, 4, 4] = -1.2, 0.7
    data = xbreaks.simulate(coefficients=coefficients, n_samples=1500)["data"]
    return data.breaks.fit([500, 1000]), data


def changes_in(ax):
    colours = map(to_hex, collection(ax, "edges").get_color())
    return dict(zip(links_of(ax), colours, strict=False))


def test_only_links_that_changed_are_drawn_by_which_way_they_went(three):
    result, data = three
    onset, end = result.breaks.plot_changes(data[:, ::-1], alpha=1e-4)
    assert changes_in(onset) == {(0, 1): WEAKER, (2, 3): STRONGER}
    assert changes_in(end) == {(0, 1): STRONGER, (2, 3): WEAKER}
    assert (collection(onset, "nodes").get_facecolor()[:, 0] < 1).tolist() == [0, 0, 0, 0, 1]
    assert onset.get_title() == "Change at 500\nsegment 0 to segment 1"
    assert "2 links changed at q < 0.0001" in texts(onset.texts)
    assert_nothing_is_cut_off(onset.figure)


def test_a_list_of_breaks_chooses_the_panels(three):
    result, data = three
    [ax] = result.breaks.plot_changes(data, breaks=[-1], alpha=1e-4)
    assert changes_in(ax) == {(0, 1): STRONGER, (2, 3): WEAKER}
    with pytest.raises(ValueError, match="no break 500"):
        result.breaks.plot_changes(data, breaks=[500])
    with pytest.raises(ValueError, match="only one"):
        result.breaks.plot_changes(data, (0, 1), breaks=[0])


@pytest.mark.parametrize(("breaks", "n_drawn"), [([250, 500, 1000, 1250], 2), ([150, 300], 0)])
def test_a_break_with_no_change_of_links_gets_a_line_and_no_panel(three, breaks, n_drawn):
    data = three[1] if n_drawn else three[1][:500]
    axes = data.breaks.fit(breaks).breaks.plot_changes(data, alpha=1e-4)
    assert [ax.get_title().split()[2].strip(",") for ax in axes] == list(map(str, breaks))
    assert sum(bool(ax.collections) for ax in axes) == n_drawn
    assert "no link changed" in axes[0].get_title()
    assert_nothing_is_cut_off(axes[0].figure)


def test_a_break_with_no_change_of_links_says_what_did_change(three):
    data = three[1][:500].copy()
    data[250:] *= 4
    (ax,) = data.breaks.fit([250]).breaks.plot_changes(data, alpha=1e-4)
    assert "mostly a change of noise" in " ".join(texts(ax.texts))


def test_the_links_are_those_of_the_tests(three):
    result, data = three
    significant = result.breaks.test_changes(data)["q_value"].values < 0.9
    for ax, changed in zip(result.breaks.plot_changes(data, alpha=0.9), significant, strict=True):
        assert set(links_of(ax)) == {(j, i) for i, j in np.argwhere(changed) if i != j}


def test_a_limit_keeps_the_largest_change_and_says_so(three):
    result, data = three
    (ax,) = result.breaks.plot_changes(data, (0, 1), alpha=1e-4, max_links=1)
    assert links_of(ax) == [(2, 3)]
    assert "largest 1 of 2 changes at q < 0.0001" in texts(ax.texts)
    assert_nothing_is_cut_off(ax.figure)


def test_equal_segments_show_no_link(three):
    result, data = three
    (ax,) = result.breaks.plot_changes(data, between=(0, -1), alpha=1e-4)
    assert (links_of(ax), ax.get_title()) == ([], "Change from segment 0\nto segment 2")
    assert "no link changed at q < 0.0001" in texts(ax.texts)


def test_a_selection_shows_the_breaks_between_its_segments(three):
    result, data = three
    (ax,) = result.sel(segment=[1, 2]).breaks.plot_changes(data, alpha=1e-4)
    assert ax.get_title() == "Change at 1000\nsegment 1 to segment 2"
    assert changes_in(ax) == {(0, 1): STRONGER, (2, 3): WEAKER}


def test_no_break_and_no_test_are_not_taken_for_no_change(three):
    data = three[1][:500]
    assert data.breaks.fit([]).breaks.plot_changes(data)[0].get_title() == "No break"
    assert "could not be tested" in texts(data.breaks.fit([15]).breaks.plot_changes(data)[0].texts)


def test_one_recording_of_a_lazy_study(three):
    study = xr.concat([three[1].copy(data=three[1].values[::-1]), three[1]], "run").assign_coords(
        run=["a", "b"]
    )
    result = study.chunk(run=1).breaks.fit([500, 1000]).sel(run="b")
    onset, _ = result.breaks.plot_changes(study, alpha=1e-4)
    assert changes_in(onset) == {(0, 1): WEAKER, (2, 3): STRONGER}


def test_too_few_lags_are_warned_of_once(three):
    smooth = three[1].rolling(time=4, min_periods=1).mean()
    result = smooth.breaks.fit([500])
    with pytest.warns(UserWarning, match="lags is too low") as caught:
        result.breaks.plot_changes(smooth)
    assert len(caught) == 1


def states_in(ax):
    strips = [one for one in ax.collections if one.get_label().startswith("state")]
    return {
        strip.get_label(): [tuple(path.get_extents().intervalx) for path in strip.get_paths()]
        for strip in strips
    }


def test_segments_that_share_a_model_share_a_colour(three):
    result, data = three
    ax = result.breaks.plot(data, states=True)
    assert states_in(ax) == {"state 0": [(0, 500), (1000, 1499)], "state 1": [(500, 1000)]}
    assert texts(ax.get_legend().get_texts())[-2:] == ["state 0", "state 1"]
    assert_nothing_is_cut_off(ax.figure)


def test_a_slice_takes_the_states_of_the_whole(three):
    result, data = three
    states, part = result.breaks.states(data), data[600:700]
    assert states_in(result.breaks.plot(part, states=states)) == {"state 1": [(600, 699)]}
    with pytest.raises(ValueError, match="needs the whole recording"):
        result.breaks.plot(part, states=True)
    with pytest.raises(ValueError, match="has 3 segment"):
        result.breaks.plot(part, states=states[:2])
    with pytest.raises(TypeError, match="states must be"):
        result.breaks.plot(part, states="yes")


def test_a_studys_mean_change_and_the_difference_of_its_groups_are_drawn():
    values = np.random.default_rng(0).normal(size=(13, 400, 3))
    values[:, 200:, 1] += 0.6 * values[:, 199:-1, 0]
    values[::2, 200:, 2] -= 0.9 * values[::2, 199:-1, 1]
    values[0] = np.nan
    coords = {"group": ("subject", ["patient", "control"] * 6 + ["patient"])}
    study = xr.DataArray(values, coords, ("subject", "time", "channel"))
    result = study.breaks.fit([200])

    (ax,) = result.breaks.plot_changes(study, across="subject", alpha=1e-3)
    assert changes_in(ax) == {(0, 1): STRONGER}
    (ax,) = result.breaks.plot_changes(study, across="subject", groups="group", alpha=1e-3)
    assert changes_in(ax) == {(1, 2): WEAKER}
    assert any(text.endswith("rose more in control") for text in wording(ax.figure))
    assert_nothing_is_cut_off(ax.figure)
