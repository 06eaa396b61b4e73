import tracemalloc

import dask
import dask.array
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from drawn import assert_nothing_is_cut_off, collection, key, texts
from matplotlib.colors import to_hex

from xbreaks._plots.figures import amount


def stretched(result, values):
    """The result and a recording of `values`, whose last segment is that much longer."""
    data = xr.DataArray(values, dims=("time", "channel"))
    stop = result["segment_stop"].copy(data=[150, len(values)])
    longer = result.assign(
        segment_stop=stop, segment_start_time=result["segment_start"], segment_end_time=stop - 1
    )
    return longer.assign_attrs(xbreaks_samples=len(values)), data


def uncertain(result, lower, upper):
    return result.assign(break_lower=("breakpoint", [lower]), break_upper=("breakpoint", [upper]))


def breaks_of(ax):
    return [line[0, 0] for line in collection(ax, "break").get_segments()]


def bands_of(ax):
    return [
        tuple(path.get_extents().intervalx) for path in collection(ax, "95% interval").get_paths()
    ]


def test_traces_with_breaks_intervals_and_labels(result, data):
    _, given = plt.subplots()
    ax = uncertain(result, 140, 155).breaks.plot(data, ax=given)
    assert ax is given
    assert collection(ax, "break").get_segments()[0][:, 0].tolist() == [15, 15]
    interval = collection(ax, "95% interval").get_paths()[0].get_extents()
    assert (interval.x0, interval.x1) == (14, 15.5)
    assert texts(ax.get_yticklabels()) == list("abcd")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time [s]", "potential [mV]")
    assert ax.yaxis_inverted()
    assert key(ax) == ["break", "95% interval"]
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


def test_a_recording_from_a_padded_batch_is_drawn_without_its_padding(data):
    short = data.where((data["time"] >= 1) & (data["time"] < 14))
    study = xr.concat([data, short], "subject").assign_coords(subject=["whole", "short"])
    breaks = xr.DataArray([[150], [-1]], {"subject": study["subject"]}, ("subject", "breakpoint"))
    methods = study.breaks.fit(breaks).sel(subject="short").breaks
    for shown in (study, study.sel(time=slice(0.5, 20))):
        ax = methods.plot(shown)
        assert (breaks_of(ax), key(ax)) == ([], ["no break"])
    for axes in (methods.plot_coefficients(), methods.plot_network()):
        assert [ax.get_title() for ax in axes] == ["Segment 0\n1 to 13.9 s"]


@pytest.mark.parametrize(("gains", "lanes"), [([1, 1, 1, 1], [3]), ([1, 1e3, 1, 1e-3], range(4))])
def test_a_scale_bar_is_as_long_as_the_amplitude_that_it_names(result, data, gains, lanes):
    scaled = data.copy(data=data.values * gains)
    ax = result.breaks.plot(scaled)
    bars = [one.get_segments()[0][:, 1] for one in ax.collections if one.get_label() == "scale"]
    np.testing.assert_allclose(np.mean(bars, axis=1), lanes, atol=1e-9)
    for lane, line in enumerate(ax.lines):
        own = min(lane, len(bars) - 1)
        size, unit = ax.texts[own].get_text().split()
        gain = line.get_ydata().std() / scaled.values[:, lane].std()
        millivolts = float(size) * {"V": 1e3, "mV": 1, "µV": 1e-3, "nV": 1e-6}[unit]
        assert np.ptp(bars[own]) == pytest.approx(gain * millivolts)
    assert_nothing_is_cut_off(ax.figure)


@pytest.mark.parametrize(
    ("size", "unit", "expected"),
    [
        (0.0005, "V", "500 µV"),
        (0.001, "uV", "1 nV"),
        (2e-11, "T/m", "20 pT/m"),
        (50_000, "Pa", "50 kPa"),
        (0.5, "V", "0.5 V"),
        (0.005, "m²", "0.005 m²"),
        (0.005, "min", "0.005 min"),
        (0.005, "", "0.005"),
    ],
)
def test_a_scale_bar_takes_an_si_prefix(size, unit, expected):
    assert amount(size, unit) == expected


def test_the_strip_shows_each_state_by_its_number_and_a_hue_of_its_own():
    data = xr.DataArray(np.random.default_rng(0).normal(size=600), dims="time")
    states = [*range(10), 3, 0]
    ax = data.breaks.fit(np.arange(50, 600, 50)).breaks.plot(data, states=states)
    [top] = ax.child_axes
    assert (top.get_xlabel(), texts(top.get_xticklabels())) == ("state", list(map(str, states)))
    strips = [one for one in ax.collections if one.get_label().startswith("state")]
    colours = np.array([one.get_facecolor()[0, :3] for one in strips])
    assert np.linalg.norm(np.diff(colours, axis=0), axis=1).min() > 0.3
    assert len(np.unique(colours, axis=0)) == 10


def test_channels_in_different_units_have_a_bar_each(result, data):
    ax = result.breaks.plot(data.assign_coords(units=("channel", ["V", "V", "A", "K"])))
    assert [label.split()[1] for label in texts(ax.texts)] == ["V", "V", "A", "K"]


TIMES = {
    "floats": np.arange(300) / 10,
    "dates": pd.date_range("2020", periods=300, freq="h", tz="Asia/Tokyo"),
    "durations": pd.timedelta_range(0, periods=300, freq="s"),
    "another calendar": xr.date_range("2000", periods=300, calendar="360_day"),
}


@pytest.mark.parametrize("kind", TIMES)
def test_a_slice_shows_what_falls_inside_it(data, kind):
    timed = data.assign_coords(time=TIMES[kind])
    methods = uncertain(timed.breaks.fit([150]), 130, 160).breaks
    for start, stop, lines, band, segments in [
        (100, 200, [150], (130, 160), ["0", "1"]),
        (150, 300, [150], (150, 160), ["1"]),
        (110, 140, [], (130, 139), ["0"]),
        (200, 210, [], None, ["1"]),
    ]:
        ax = methods.plot(timed[start:stop])
        x = dict(zip(range(start, stop), ax.lines[0].get_xdata(), strict=True))
        assert ax.get_xlim() == (x[start], x[stop - 1])
        assert breaks_of(ax) == [x[line] for line in lines]
        assert bands_of(ax) == ([pytest.approx((x[band[0]], x[band[1]]))] if band else [])
        assert texts(ax.child_axes[0].get_xticklabels()) == segments
        assert ("no break in view" in key(ax)) == (not lines)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data[::2],
        lambda data: data[100:200].assign_coords(time=data["time"][100:200] + 0.05),
        lambda data: data[:50].assign_coords(time=data["time"][:50] + 100),
        lambda data: data[:50].assign_coords(time=data["time"][:50] - 1),
        lambda data: data[:200].assign_coords(time=np.linspace(1, 10, 200)),
        lambda data: data[:50].assign_coords(time=TIMES["dates"][:50]),
    ],
)
def test_what_is_no_slice_is_refused(result, data, spoil):
    with pytest.raises(ValueError, match="no slice of the recording"):
        result.breaks.plot(spoil(data))
    assert plt.get_fignums() == []


def test_a_slice_without_times_needs_its_positions(data):
    bare = data.drop_vars("time")
    methods = bare.breaks.fit([150]).breaks
    with pytest.raises(ValueError, match=r"assign_coords\(time=range"):
        methods.plot(bare[100:200])
    assert breaks_of(methods.plot(bare[100:200].assign_coords(time=range(100, 200)))) == [150]


@pytest.mark.parametrize("chunks", [(997, 3), ((1, 0, 9_000, 1_006), (1, 2))])
def test_chunks_do_not_change_the_picture(result, chunks):
    values = np.random.default_rng(0).normal(1e9, 1, (10_007, 3))
    values[:1500, 0], values[5000, 1] = np.nan, np.inf
    longer, lazy = stretched(result, dask.array.from_array(values, chunks))
    bins = xr.DataArray(np.where(np.isinf(values), np.nan, values), dims=("time", "channel"))

    line = longer.breaks.plot(lazy[:, 1]).lines[0].get_ydata()
    fours = bins[:, 1].coarsen(time=4, boundary="pad")
    np.testing.assert_array_equal(line.reshape(-1, 2).T, [fours.min(), fours.max()])

    cells = longer.breaks.plot(lazy, kind="heatmap").collections[0]
    width = round(np.diff(cells.get_coordinates()[0, :2, 0]).item())
    scores = abs(bins - bins.mean("time")) / bins.std("time")
    expected = scores.fillna(-1).coarsen(time=width, boundary="pad").max()
    np.testing.assert_allclose(cells.get_array().filled(-1), expected.T, atol=1e-4)


@pytest.mark.parametrize("kind", ["traces", "heatmap"])
def test_a_long_recording_is_read_once_and_never_held(result, data, kind):
    reads = []

    def read(block):
        reads.append(len(block))
        return block + 1

    values = dask.array.zeros((4_000_000, 2), chunks=(50_000, 2)).map_blocks(read, meta=np.ones(0))
    longer, lazy = stretched(result, values)
    result.breaks.plot(data, kind=kind)  # imports and fonts
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="threads", num_workers=2):
            longer.breaks.plot(lazy, kind=kind)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sum(reads) == len(values)
    assert peak < values.nbytes / 5  # even a number for each sample would take half


def test_the_labels_of_another_recording_are_drawn_as_a_strip(data, result):
    new = xr.concat([data[150:], data[:100]], "time").assign_coords(time=50 + np.arange(250) / 10)
    labels = result.breaks.classify(new)
    switch = float(labels["time"][np.flatnonzero(labels.diff("time"))[0] + 1])

    ax = result.breaks.plot(new[20:], states=labels)
    assert key(ax) == ["segment 0", "segment 1"]
    assert [line[0, 0] for line in collection(ax, "switch").get_segments()] == [switch]
    assert collection(ax, "segment 1").get_paths()[0].get_extents().intervalx == pytest.approx(
        [52, switch]
    )
    with pytest.raises(ValueError, match="labels of this recording"):
        result.breaks.plot(data, states=labels)
