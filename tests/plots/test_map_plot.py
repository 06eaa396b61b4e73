import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from drawn import (
    assert_is_plain_text,
    assert_nothing_is_cut_off,
    key,
    texts,
    wording,
)

BREAKS = np.array([[[-1, -1], [20, -1], [20, 45]], [[30, 40], [-1, -1], [-1, -1]]])
COUNTS = [[np.nan, 1, 2], [2, np.nan, np.nan]]
STRONGEST = np.array([20, 45, 30])


def pixels(time=None):
    """Two rows of three pixels with the `BREAKS`. The last pixel has no data."""
    values = np.random.default_rng(0).normal(size=(60, 2, 3))
    values[:, 1, 2] = np.nan
    coords = {"lat": [50.0, 51.0], "lon": [1.0, 2.0, 3.0]}
    grid = xr.DataArray(
        values, coords | ({} if time is None else {"time": time}), ("time", *coords)
    )
    breaks = xr.DataArray(BREAKS, coords, (*coords, "breakpoint"))
    result = grid.breaks.fit(breaks, channel_dim=[])
    scores = [[[np.nan] * 2, [3, np.nan], [2, 5]], [[4, 2], [np.nan] * 2, [np.nan] * 2]]
    return result.assign(break_score=result["break_score"].copy(data=scores))


@pytest.fixture(scope="module")
def grid():
    return pixels()


def layers(ax):
    return [layer.get_array().filled(np.nan) for layer in ax.collections]


@pytest.mark.parametrize(
    "change",
    [
        lambda r: r,
        lambda r: r.transpose("lon", ...),
        lambda r: r.chunk(),
        lambda r: r.expand_dims("run"),
    ],
)
def test_counts_lie_at_their_pixels_and_no_break_is_not_no_result(grid, change):
    ax = change(grid).breaks.plot_map()
    np.testing.assert_array_equal(layers(ax), [COUNTS, [[0, np.nan, np.nan], [np.nan, 0, 1]]])
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == ("lon", (0.5, 3.5), (49.5, 51.5))
    assert key(ax) == ["no break", "no result"]
    assert_nothing_is_cut_off(ax.figure)


@pytest.mark.parametrize(
    ("time", "expected", "tick"),
    [
        (None, STRONGEST, "30"),
        (
            pd.date_range("2020", periods=60),
            mdates.datestr2num("2020-01-01") + STRONGEST,
            "2020-02-01",
        ),
        (
            pd.date_range("2020", periods=60, tz="Asia/Tokyo"),
            mdates.datestr2num("2019-12-31 15:00") + STRONGEST,
            "2020-02-01",
        ),
        (pd.timedelta_range(0, periods=60, freq="h"), STRONGEST, "30"),
        (xr.date_range("2000", periods=60, calendar="360_day"), 30 * 360 + STRONGEST, "2000-02-01"),
    ],
)
def test_the_time_is_that_of_the_strongest_break(time, expected, tick):
    ax = pixels(time).breaks.plot_map("break_time")
    times = layers(ax)[0]
    np.testing.assert_array_equal(np.isnan(times), np.isnan(COUNTS))
    np.testing.assert_allclose(times[~np.isnan(times)], expected)
    assert_nothing_is_cut_off(ax.figure)
    assert tick in texts(ax.child_axes[0].get_yticklabels())


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
def test_the_dates_on_the_colour_bar_are_round(calendar):
    years = xr.date_range("1953-07", periods=60, freq="YS-JUL", calendar=calendar)
    ax = pixels(years).breaks.plot_map("break_time")
    assert texts(ax.child_axes[0].get_yticklabels()) == ["1975", "1980", "1985", "1990", "1995"]


def test_the_score_and_the_kind_are_those_of_the_strongest_break(grid):
    scores = layers(grid.breaks.plot_map("break_score"))[0]
    np.testing.assert_array_equal(scores, [[np.nan, 3, 5], [4, np.nan, np.nan]])

    kinds = grid["break_kind"].copy(
        data=[[[-1, -1], [3, -1], [0, 2]], [[1, 0], [-1, -1], [-1, -1]]]
    )
    ax = grid.assign(break_kind=kinds).breaks.plot_map("break_kind")
    np.testing.assert_array_equal(layers(ax)[0], [[np.nan, 3, 2], [1, np.nan, np.nan]])
    assert texts(ax.child_axes[0].get_yticklabels()) == kinds.attrs["flag_meanings"].split()
    assert_nothing_is_cut_off(ax.figure)


def test_magnitudes_are_centred_on_zero_and_a_missing_one_is_no_result(grid):
    sizes = np.array([[[np.nan] * 2, [np.nan] * 2, [9, -2]], [[1, 7], *[[np.nan] * 2] * 2]])
    result = grid.assign(break_magnitude=grid["break_magnitude"].copy(data=sizes[..., None]))
    ax = result.breaks.plot_map("break_magnitude")
    shaded, blank = layers(ax)
    np.testing.assert_array_equal(shaded, [[np.nan, np.nan, -2], [1, np.nan, np.nan]])
    np.testing.assert_array_equal(blank, [[0, 1, np.nan], [np.nan, 0, 1]])
    assert ax.collections[0].get_clim() == (-2, 2)
    assert_nothing_is_cut_off(ax.figure)
    narrow = result.breaks.plot_map("break_magnitude", vmax=1.5).collections[0]
    assert (narrow.get_clim(), narrow.colorbar.extend) == ((-1.5, 1.5), "min")


def test_a_slope_is_that_after_the_strongest_break_or_of_the_only_segment(grid):
    result = grid.assign(slope=grid["segment_start"].astype(float).expand_dims("target", -1))
    ax = result.breaks.plot_map("slope")
    np.testing.assert_array_equal(layers(ax)[0], [[0, 20, 45], [30, 0, np.nan]])
    assert key(ax) == ["no result"]


def test_one_channel_serves_the_whole_map():
    values = np.random.default_rng(0).normal(size=(80, 2, 2, 2))
    values[40:] += [2, -20]
    data = xr.DataArray(values, {"band": ["red", "ndvi"]}, ("time", "y", "x", "band"))
    result = data.breaks.detect(channel_dim="band")
    for chosen, name in [(result, "ndvi"), (result.sel(target="red"), "red")]:
        ax = chosen.breaks.plot_map(
            "break_magnitude", stipple=result["break_magnitude"][:, :, 0] > 0
        )
        expected = result["break_magnitude"].sel(target=name).isel(breakpoint=0)
        np.testing.assert_array_equal(ax.collections[0].get_array(), expected)
        assert ax.child_axes[0].get_ylabel().endswith(name)
        assert len(dots_of(ax)) == (expected > 0).sum()


def dots_of(ax):
    return ax.collections[2].get_offsets().tolist()


@pytest.mark.parametrize("show", ["n_breaks", "break_time", "break_kind", "break_magnitude"])
def test_stipples_go_by_label_on_grids_and_stations(grid, show):
    mask = (grid["n_breaks"] == 2) | (grid["n_breaks"] < 0)
    turned = mask.sortby("lon", ascending=False).T.chunk()
    assert dots_of(grid.breaks.plot_map(show, stipple=turned)) == [[3, 50], [1, 51], [3, 51]]
    stations, mask = (one.stack(station=["lat", "lon"]) for one in (grid, mask))
    ax = stations.breaks.plot_map(show, stipple=mask[::-1])
    assert dots_of(ax) == [[3, 50], [1, 51], [3, 51]]
    assert dots_of(stations.breaks.plot_map(show, stipple=mask & False)) == []


def test_a_fine_grid_is_stippled_on_a_lattice(grid):
    fine = grid[["status", "lags", "n_breaks"]].isel(lat=[0] * 300, lon=[1] * 300)
    fine = fine.assign_coords(lat=np.arange(300) / 10, lon=np.arange(300) / 10)
    dots = np.array(dots_of(fine.breaks.plot_map(stipple=fine["lon"] < 15)))
    assert 1000 < len(dots) < 3000
    assert 14 < dots[:, 0].max() < 15


def test_a_mask_that_does_not_fit_is_refused(grid):
    mask = grid["n_breaks"] > 0
    for wrong, error, message in [
        (mask.values, TypeError, "boolean DataArray"),
        (mask * 0.01, TypeError, "boolean DataArray"),
        (mask.isel(lon=[0, 1]), ValueError, "every cell"),
        (grid["break_index"] > 0, ValueError, r"any\('breakpoint'\)"),
    ]:
        with pytest.raises(error, match=message):
            grid.breaks.plot_map(stipple=wrong)
    assert plt.get_fignums() == []


def test_stations_are_dots(grid):
    stations = grid.stack(station=["lat", "lon"]).reset_index("station")
    dots = stations.breaks.plot_map(cmap="Greens").collections[0]
    assert np.ma.compress_rows(dots.get_offsets()).tolist() == [[2, 50], [3, 50], [1, 51]]
    assert (dots.get_array().compressed().tolist(), dots.cmap.name) == ([1, 2, 2], "Greens")


def test_a_curved_grid_goes_by_its_longitudes_and_latitudes(grid):
    turned = grid.rename(lat="j", lon="i")
    turned = turned.assign_coords(lon=turned["i"] + turned["j"], lat=turned["j"] - turned["i"])
    corners = turned.breaks.plot_map().collections[0].get_coordinates()
    np.testing.assert_allclose(corners[:2, :2].mean(axis=(0, 1)), [51, 49])


@pytest.mark.parametrize("show", ["n_breaks", "break_time"])
def test_a_map_without_any_break_says_so(grid, show):
    ax = grid.assign(n_breaks=grid["n_breaks"].clip(max=0)).breaks.plot_map(show)
    assert "no break" in wording(ax.figure)
    assert not ax.child_axes


def test_labels_on_a_map_stay_text(grid):
    odd = grid.assign_coords(lat=["$_a_$", "b"]).rename(lon="$_x_$")
    assert_is_plain_text(odd.breaks.plot_map().figure, "$_a_$")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: r.expand_dims(run=2), {}, r"isel\(run=0\)"),
        (lambda r: r.isel(lat=0), {}, "two coordinates"),
        (lambda r: r, {"show": "slope"}, "trend=True"),
        (lambda r: r.drop_vars("break_magnitude"), {"show": "break_magnitude"}, r"fit\(result\)"),
        (lambda r: r, {"x": "east"}, "no coordinate 'east'"),
        (
            lambda r: r.assign(break_score=r["break_score"] * np.nan),
            {"show": "break_time"},
            "no scores",
        ),
    ],
)
def test_what_makes_no_map_is_refused(grid, change, options, message):
    with pytest.raises(ValueError, match=message):
        change(grid).breaks.plot_map(**options)
    assert plt.get_fignums() == []


@pytest.mark.parametrize(
    ("time", "period"),
    [
        (None, slice(25, 44)),
        (pd.date_range("2001", periods=60, freq="MS"), slice("2003-02", "2004-09")),
        (
            xr.date_range("2001", periods=60, freq="MS", calendar="noleap"),
            slice("2003-02", "2004-09"),
        ),
    ],
)
def test_a_period_keeps_to_its_own_breaks(time, period):
    result = pixels(time)
    counts = layers(result.breaks.plot_map(period=period))[0]
    np.testing.assert_array_equal(counts, [[np.nan] * 3, [2, np.nan, np.nan]])
    earlier = slice(None, period.start)
    sizes = layers(result.breaks.plot_map("break_magnitude", period=earlier))[0]
    np.testing.assert_allclose(sizes[0], result["break_magnitude"].values[0, :, 0, 0])
    assert np.isnan(sizes[1]).all()
