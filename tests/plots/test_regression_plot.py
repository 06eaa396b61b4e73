"""The figures of a regression's result."""

import numpy as np
import pytest
import xarray as xr
from drawn import assert_nothing_is_cut_off, collection, key, texts, wording
from matplotlib.dates import date2num
from support import pixel

import xbreaks

MODEL = xbreaks.Regression(trend=True, season="1Y", harmonics=1, robust=False)
BANDS = pixel().assign_attrs(units="%")
RED = BANDS.sel(channel="red")


@pytest.fixture(scope="module")
def fitted():
    return BANDS.breaks.fit([90], model=MODEL)


def lines(ax, label):
    return [line.get_xydata().T for line in ax.lines if line.get_label() == label]


def design(days):
    angle = 2 * np.pi * days / 365.2425
    return np.column_stack([days**0, days, np.cos(angle), np.sin(angle)])


@pytest.mark.parametrize(
    "selection",
    [{}, {"channel": [1, 0]}, {"channel": 1}, {"channel": [1], "time": slice(70, 130)}],
)
def test_the_curves_are_least_squares_between_the_samples_too(fitted, selection):
    data = BANDS.isel(selection)
    ax = fitted.breaks.plot(data.chunk())
    assert key(ax) == ["fit", "trend", "break", "95% interval"]
    lanes = ax.child_axes[:2] if data.size > 160 else [ax]
    for lane, channel in zip(lanes, np.ravel(data["channel"]), strict=True):
        known = BANDS.sel(channel=channel)
        shown = known.sel(time=data["time"]).dropna("time")
        np.testing.assert_allclose(lines(lane, "samples")[0], [date2num(shown["time"]), shown])
        curves = zip(lines(lane, "fit"), lines(lane, "trend"), strict=True)
        for part, ((x, y), (_, line)) in zip((known[:90], known[90:]), curves, strict=True):
            part = part.dropna("time")
            weights = np.linalg.lstsq(design(date2num(part["time"])), part.values)[0]
            np.testing.assert_allclose(y, design(x) @ weights, atol=1e-4)
            np.testing.assert_allclose(line, design(x)[:, :2] @ weights[:2], atol=1e-4)
            assert np.diff(x).max() < 5
    assert_nothing_is_cut_off(ax.figure)


def test_each_lane_has_values_with_units(fitted):
    ax = fitted.breaks.plot(BANDS)
    assert texts(ax.get_yticklabels()) == ["red", "nir"]
    assert {"band [%]", "0 %"} <= set(wording(ax.figure))


def test_a_gross_outlier_is_marked_at_the_edge(fitted):
    spoilt = RED.copy()
    spoilt[20] = 1000
    ax = fitted.breaks.plot(spoilt)
    assert ax.get_ylim()[1] < 7
    assert np.hstack(lines(ax, "off scale")).T.tolist() == [
        [date2num(RED["time"].values[20]), ax.get_ylim()[1]]
    ]


def test_drivers_are_needed_and_taken_by_name():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 80))
    exog = xr.Dataset({"a": ("time", a), "b": ("time", b)})
    data = xr.DataArray(np.where(np.arange(80) < 40, a, 3 * a) - b + 1e-3 * noise, dims="time")
    result = data.breaks.fit([40], model=xbreaks.Regression(), exog=exog)
    ax = result.breaks.plot(data, exog=exog[["b", "a"]])
    np.testing.assert_allclose(np.hstack(lines(ax, "fit")), [range(80), data], atol=0.01)
    with pytest.raises(ValueError, match="Pass them as exog="):
        result.breaks.plot(data)
    assert not lines(result.breaks.plot(data, kind="points"), "fit")


def test_data_that_cannot_be_given_its_curves_is_refused(fitted):
    bare, yearly = BANDS.drop_vars("channel"), RED.assign_coords(time=range(1800, 1960))
    for result, data in [
        (fitted, RED.drop_vars("time")),
        (yearly.breaks.fit([90], model=xbreaks.Regression(trend=True)), RED.drop_vars("time")),
        (fitted, BANDS.assign_coords(channel=["red", "blue"])),
        (bare.breaks.fit([90], model=MODEL), bare[:, 1:]),
    ]:
        with pytest.raises(ValueError, match="kind='points'"):
            result.breaks.plot(data)
        assert key(result.breaks.plot(data, kind="points")) == ["break", "95% interval"]


def test_an_interval_is_placed_in_a_slice_of_uneven_dates(fitted):
    wide = fitted.assign(break_lower=fitted["break_lower"] * 0 + 60)
    wide["break_lower_time"] = ("breakpoint", RED["time"].values[[60]])
    ax = wide.breaks.plot(RED[45:80])
    (band,) = collection(ax, "95% interval").get_paths()
    assert band.vertices[:, 0].min() == date2num(RED["time"].values[60])


def test_another_calendar_and_an_empty_channel():
    data = BANDS.convert_calendar("noleap").copy()
    data[:, 1] = np.nan
    full, empty = data.breaks.fit([90], model=MODEL).breaks.plot(data).child_axes[:2]
    x, y = lines(full, "samples")[0]
    assert np.abs(np.interp(x, *np.hstack(lines(full, "fit"))) - y).max() < 0.4
    assert not empty.lines


def test_a_path_shows_the_samples_as_points():
    above, _ = RED.breaks.penalty_path(model=MODEL).breaks.plot_path(RED)
    assert lines(above, "samples")[0].shape == (2, RED.count())


def test_maps_name_the_kinds_of_a_regression_and_the_unit_of_its_slope():
    scene = RED.drop_vars("channel").expand_dims(y=2, x=2)
    result = scene.breaks.detect(model=MODEL, channel_dim=[])
    mask = scene.breaks.test_stability(MODEL, channel_dim=[])["q_value"] < 0.05
    ax = result.breaks.plot_map("break_kind", stipple=mask)
    assert texts(ax.child_axes[0].get_yticklabels()) == ["level", "trend", "season", "drivers"]
    assert (ax.collections[0].get_array() == 0).all()
    assert len(ax.collections[-1].get_offsets()) == 4
    assert result.breaks.plot_map("slope").child_axes[0].get_ylabel().endswith("per year")


def test_residuals_get_no_curves(fitted):
    assert key(fitted.breaks.plot(fitted.breaks.residuals(BANDS))) == ["break", "95% interval"]
