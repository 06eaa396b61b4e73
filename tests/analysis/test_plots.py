import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex


def collection(ax, label):
    (found,) = (one for one in ax.collections if one.get_label() == label)
    return found


def texts(labels):
    return [label.get_text() for label in labels]


def node_centres(ax):
    boxes = [path.get_extents() for path in collection(ax, "nodes").get_paths()]
    return np.array([box.get_points().mean(axis=0) for box in boxes])


def stretched(result, values):
    """The result and a recording of `values`, whose last segment is that much longer."""
    data = xr.DataArray(values, dims=("time", "channel"))
    stop = result["segment_stop"].copy(data=[150, len(values)])
    longer = result.assign(
        segment_stop=stop, segment_start_time=result["segment_start"], segment_end_time=stop - 1
    )
    return longer.assign_attrs(xbreaks_samples=len(values)), data


def test_traces_with_breaks_intervals_and_labels(result, data):
    uncertain = result.assign(break_lower=("breakpoint", [140]), break_upper=("breakpoint", [155]))
    _, given = plt.subplots()
    ax = uncertain.breaks.plot(data, ax=given)
    assert ax is given
    assert collection(ax, "break").get_segments()[0][:, 0].tolist() == [15, 15]
    interval = collection(ax, "95% interval").get_paths()[0].get_extents()
    assert (interval.x0, interval.x1) == (14, 15.5)
    assert texts(ax.get_yticklabels()) == list("abcd")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time [s]", "potential [mV]")
    assert ax.yaxis_inverted()
    for lane, (line, values) in enumerate(zip(ax.lines, data.values.T, strict=True)):
        assert np.corrcoef(line.get_ydata(), values)[0, 1] == pytest.approx(-1, abs=1e-3)
        assert np.median(line.get_ydata()) == pytest.approx(lane, abs=0.3)


def test_one_channel_is_drawn_in_its_own_units(result, data):
    (line,) = result.breaks.plot(data.sel(channel="c")).lines
    np.testing.assert_array_equal(line.get_ydata(), data.sel(channel="c"))


def test_a_million_samples_become_a_short_line_that_keeps_its_spikes(result):
    values = np.zeros((1_000_003, 1))
    values[[123_457, -1], 0] = 9, -4
    values[500_000:600_000] = np.nan
    longer, data = stretched(result, values)
    x, y = longer.breaks.plot(data).lines[0].get_data()
    assert len(x) <= 6000
    assert (np.nanmin(y), np.nanmax(y)) == (-4, 9)
    assert x[np.nanargmax(y)] == pytest.approx(123_457, abs=400)
    assert np.isnan(y[(x > 501_000) & (x < 599_000)]).all()


@pytest.mark.parametrize("shape", [(20_000, 40), (300, 1000)])
def test_a_spike_shows_in_the_rendered_heat_map(result, shape):
    values = np.zeros(shape) + (-1.0) ** np.arange(shape[0])[:, None]
    values[shape[0] // 3, shape[1] // 3] = -1e3
    longer, data = stretched(result, values)
    ax = longer.breaks.plot(data)
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    x, y = ax.transData.transform((shape[0] // 3, shape[1] // 3)).astype(int)
    around = image[y - 2 : y + 3, x - 2 : x + 3].reshape(-1, 4)
    assert to_hex(ax.collections[0].cmap(1.0)) in {to_hex(dot / 255) for dot in around}


def test_a_heat_map_shows_z_scores_and_masks_what_is_missing(result, data):
    values = data.reindex(channel=[*"abcd", "absent"]).copy()
    values[:, 3] = 0.1
    cells = result.breaks.plot(values, kind="heatmap").collections[0].get_array()
    expected = (data - data.mean("time")) / data.std("time")
    np.testing.assert_allclose(cells[:3], expected.T[:3])
    assert (cells[3] == 0).all()
    assert cells.mask[4].all()


def test_a_recording_from_a_padded_batch_is_drawn_without_its_padding(study_result, study):
    methods = study_result.sel(subject="short").breaks
    assert collection(methods.plot(study), "break").get_segments() == []
    for axes in (methods.plot_coefficients(), methods.plot_network()):
        assert [ax.get_title() for ax in axes] == ["Segment 0\n1 to 13.9 s"]


def test_coefficients_share_one_scale_that_is_centred_on_zero(result):
    axes = result.breaks.plot_coefficients(standardize=False)
    limit = float(abs(result["coefficients"]).max())
    for ax, (first, second) in zip(axes, result["coefficients"].values, strict=True):
        np.testing.assert_array_equal(ax.images[0].get_array(), np.hstack([first, second]))
        assert ax.images[0].get_clim() == (-limit, limit)
    assert texts(axes[0].get_yticklabels()) == list("abcd")
    assert texts(axes[0].get_xticklabels()) == list("abcdabcd")


def test_coefficients_of_one_segment_and_lag_with_a_dead_channel(result):
    used = result["channel_used"].copy(data=[False, True, True, True])
    _, ax = plt.subplots()
    result.assign(channel_used=used).breaks.plot_coefficients(-1, lag=2, ax=ax)
    cells = ax.images[0].get_array()
    assert np.unravel_index(cells.argmin(), cells.shape) == (3, 2)
    assert cells.mask.sum() == cells.mask[0].sum() + cells.mask[1:, 0].sum() == 7


@pytest.mark.parametrize("positions", [None, {"a": (0, 0), "b": (3, 0), "c": (0, 2), "d": (3, 3)}])
def test_arrows_run_from_source_to_target_between_fixed_nodes(result, positions):
    axes = result.breaks.plot_network(threshold=0.8, positions=positions)
    centres = node_centres(axes[0])
    np.testing.assert_array_equal(node_centres(axes[1]), centres)
    if positions:
        np.testing.assert_allclose(centres, list(positions.values()), atol=1e-9)
    for ax, link, colour in zip(axes, [(0, 1), (2, 3)], ["#d55e00", "#0072b2"], strict=True):
        (shaft,) = collection(ax, "edges").get_segments()
        (head,) = collection(ax, "arrowheads").get_paths()
        ends = shaft[0], head.vertices[0]
        assert tuple(np.linalg.norm(centres - end, axis=1).argmin() for end in ends) == link
        assert to_hex(collection(ax, "edges").get_color()[0]) == colour


def test_positions_can_come_from_the_coordinates_of_a_grid(data):
    grid = xr.DataArray(
        data.values.reshape(300, 2, 2),
        {"time": data["time"], "lat": [40.1, 40.2], "lon": [-74.00000000001, -73.9]},
    )
    result = grid.breaks.fit([], channel_dim=["lat", "lon"])
    (ax,) = result.breaks.plot_network(positions=("lon", "lat"))
    expected = [(-74, 40.1), (-73.9, 40.1), (-74, 40.2), (-73.9, 40.2)]
    np.testing.assert_allclose(node_centres(ax), expected)
    assert texts(ax.texts)[0] == "40.1, -74"


def test_panels_wrap_and_their_titles_stay_inside_the_figure(data):
    methods = data.breaks.fit([60, 120, 180, 240]).breaks
    for axes in (methods.plot_coefficients(col_wrap=2), methods.plot_network(col_wrap=2)):
        figure = axes[0].figure
        figure.draw_without_rendering()
        assert [ax.get_subplotspec().rowspan.start for ax in axes] == [0, 0, 1, 1, 2]
        for title in (ax.title.get_window_extent() for ax in axes):
            assert figure.bbox.contains(*title.p0)
            assert figure.bbox.contains(*title.p1)
            assert not any(title.overlaps(ax.bbox) for ax in axes)


def test_diagnostics_show_each_curve_and_its_choice(data):
    result = data.breaks.detect(lags=2, method="paper", diagnostics=True)
    padded = result.pad(cv_step=(0, 2), bic_step=(0, 2)).assign_attrs(result.attrs)
    cv, candidates, ic, bic = padded.breaks.plot_diagnostics()
    for ax, grid, value, choice in [
        (cv, "cv_lambda1", "cv_error", "lambda1"),
        (ic, "ic_n_breaks", "ic", "n_breaks"),
        (bic, "bic_rho", "bic", "rho"),
    ]:
        curve, chosen = ax.lines
        expected = result[[grid, value]].to_dataframe().sort_values(grid)
        np.testing.assert_array_equal(curve.get_xydata(), expected[np.isfinite(expected[value])])
        assert chosen.get_xdata()[0] == result[choice]
    drawn = [segment[0, 0] for segment in collection(candidates, "candidates").get_segments()]
    assert drawn == result["candidate_index"].values.tolist()


def test_diagnostics_say_which_stages_searched_nothing(data):
    cv, _, ic, bic = data.breaks.fit([150], diagnostics=True).breaks.plot_diagnostics()
    assert [texts(ax.texts) for ax in (cv, ic, bic)] == [["not searched"], ["not searched"], []]


@pytest.mark.parametrize(
    ("method", "options", "error", "message"),
    [
        ("plot_diagnostics", {}, ValueError, "diagnostics=True"),
        ("plot_coefficients", {"lag": 3}, ValueError, "run from 1 to 2"),
        ("plot_coefficients", {"segments": []}, ValueError, "segments is empty"),
        ("plot_coefficients", {"segments": [0, 5]}, ValueError, "no segment 5"),
        ("plot_coefficients", {"col_wrap": 0}, ValueError, "col_wrap"),
        ("plot_coefficients", {"ax": "left"}, TypeError, "matplotlib axes"),
        ("plot_network", {"ax": []}, ValueError, "2 panel.*holds 0"),
        ("plot_network", {"positions": {"a": (0, 0)}}, ValueError, "lacks 3 channel.*'b'"),
        ("plot_network", {"positions": dict.fromkeys("abcd", 1)}, ValueError, "two numbers"),
        ("plot_network", {"positions": dict.fromkeys("abcd", (0, np.nan))}, ValueError, "finite"),
        ("plot_network", {"positions": ("lon", "lat")}, ValueError, "no coordinate 'lon'"),
        ("plot_network", {"positions": "circle"}, TypeError, "positions must"),
        ("plot", {"data": None, "kind": "lines"}, ValueError, "kind must be"),
    ],
)
def test_a_bad_argument_is_named_and_leaves_no_figure(result, method, options, error, message):
    with pytest.raises(error, match=message):
        getattr(result.breaks, method)(**options)
    assert plt.get_fignums() == []
