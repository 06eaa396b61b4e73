"""Times and coordinates that xarray or zarr would misread come back as they were."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xbreaks

VALUES = np.random.default_rng(0).standard_normal((2, 120, 2))
VALUES[0, 60:] += 6
STUDY = xr.DataArray(VALUES, dims=("subject", "time", "channel"))


def timed(values, **attrs):
    return STUDY.assign_coords(time=("time", values, attrs))


def assert_matches(stored, study):
    expected = study.breaks.detect().breaks.test_links(study)["estimate"]
    np.testing.assert_allclose(stored.breaks.test_links(study)["estimate"][:, :2], expected)


@pytest.mark.parametrize("dtype", [int, float])
def test_days_since_come_back_as_dates_with_missing_padding(tmp_path, dtype):
    study = timed(np.arange(120, dtype=dtype), units="days since 2000-01-01")
    study.breaks.detect().to_netcdf(tmp_path / "a.nc")
    for stored in (
        xbreaks.detect_to_store(study, tmp_path / "a"),
        xr.load_dataset(tmp_path / "a.nc"),
    ):
        np.testing.assert_array_equal(
            stored["break_time"][:, 0], np.array(["2000-03-01", "NaT"], "M8[D]")
        )
        assert_matches(stored, study)
        with pytest.raises(ValueError, match="Sample 0 is at time"):
            stored.breaks.test_links(timed(np.arange(1, 121), **study["time"].attrs)).compute()


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "months since 2000-01-01"},
        {"units": "days since 2000-01-01", "calendar": "noleap"},
        {"units": "days since 0001-01-01"},
    ],
    ids=str,
)
def test_counts_that_numpy_has_no_dates_for_stay_numbers(tmp_path, attrs):
    study = timed(np.arange(120), **attrs).assign_coords(start=("subject", [3, 4], attrs))
    returned = xbreaks.detect_to_store(study, tmp_path / "a")
    for stored in returned, xr.open_zarr(tmp_path / "a", decode_timedelta=False):
        assert stored["break_time"][:, 0].values.tolist() == [60, -1]
        assert "{units} since {time_origin}".format(**stored["break_time"].attrs) == attrs["units"]
        assert_matches(stored, study)


@pytest.mark.parametrize(("name", "stored"), [("mg/kg", "mg_kg"), ("zarr.json", "zarr.json_")])
def test_a_name_that_zarr_cannot_hold_is_changed_and_not_lost(tmp_path, name, stored):
    study = STUDY.assign_coords({name: ("subject", [5, 10])})
    with pytest.warns(UserWarning, match=f"is called '{stored}'"):
        assert xbreaks.detect_to_store(study, tmp_path / "a")[stored].values.tolist() == [5, 10]


@pytest.mark.filterwarnings("ignore:variable .* has data in the form of a dask array")
@pytest.mark.parametrize("load", [xr.Dataset.compute, xr.Dataset.chunk])
def test_masked_cftime_dates_are_missing_where_padded_and_can_be_saved(tmp_path, load):
    times = xr.date_range("2000", periods=120, calendar="360_day", use_cftime=True)
    masked = load(timed(times).breaks.detect()).breaks.masked()
    assert masked["break_time"].isnull().values.tolist() == [[False], [True]]
    assert masked["break_time"].values[0, 0] == times[60]
    masked = masked.breaks.masked(as_text=True)
    masked.to_netcdf(tmp_path / "a.nc")
    masked.to_zarr(tmp_path / "a.zarr", consolidated=False)
    saved = xr.load_dataset(tmp_path / "a.nc")
    assert saved["break_time"].values.tolist() == [["2000-03-01T00:00:00"], [""]]
    assert saved.breaks.summary()["break_index"].tolist() == [60]
    assert_matches(saved, timed(times))


FAR_DATES = {
    "early": pd.date_range("1609", periods=120, freq="YS", unit="s"),
    "medieval": pd.date_range("1200", periods=120, unit="us"),
    "late": pd.date_range("2230", periods=120, freq="YS", unit="ms"),
    "cftime": xr.date_range("2001", periods=120, calendar="standard", use_cftime=True),
    "Julian days": xr.date_range("1500", periods=120, freq="YS", use_cftime=True),
    "late cftime": xr.date_range(
        "2230", periods=120, freq="YS", calendar="proleptic_gregorian", use_cftime=True
    ),
}


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
@pytest.mark.usefixtures("one_recording_per_task")
@pytest.mark.parametrize("times", FAR_DATES.values(), ids=FAR_DATES)
def test_dates_of_any_century_come_back_as_they_were(tmp_path, times):
    study = timed(times)
    result = study.breaks.detect()
    result.to_netcdf(tmp_path / "a.nc")
    returned = xbreaks.detect_to_store(study, tmp_path / "a", max_breaks=1)
    assert returned["break_time"].dtype == times.dtype
    assert returned["break_time"].values[0, 0] == times[60]
    for stored in returned, xr.open_zarr(tmp_path / "a"), xr.load_dataset(tmp_path / "a.nc"):
        assert stored.breaks.summary()["break_time"].tolist() == [times[60]]
        xr.testing.assert_allclose(stored.breaks.spectrum(), result.breaks.spectrum())
        xr.testing.assert_equal(stored.breaks.labels(study), result.breaks.labels(study))
        refitted = study.breaks.fit(at=stored["break_time"])
        assert refitted["break_index"].values.tolist() == [[60], [-1]]
    result.breaks.masked(as_text=True).to_netcdf(tmp_path / "text.nc")
    saved = xr.load_dataset(tmp_path / "text.nc")
    assert saved["break_time"].values.tolist() == [[times[60].isoformat()], [""]]
    assert_matches(saved, study)


@pytest.mark.parametrize(
    "units",
    ["years since 2000-01-01", "days since 2262-01-01", "seconds since 2019-04-02 22:00 0:00"],
)
def test_counts_that_xarray_would_misread_stay_numbers(tmp_path, units):
    study = timed(np.arange(120.0), units=units)
    stored = xbreaks.detect_to_store(study, tmp_path / "a", max_breaks=1)
    assert stored["segment_end_time"][1, 0] == 119
    assert_matches(stored, study)


def test_a_spectrum_keeps_the_unit_of_counts_that_came_back_as_dates(tmp_path):
    study = timed(np.arange(120), units="hours since 2000-01-01")
    stored = xbreaks.detect_to_store(study, tmp_path / "a", max_breaks=1)
    xr.testing.assert_allclose(stored.breaks.spectrum(), study.breaks.detect().breaks.spectrum())


@pytest.mark.parametrize(
    ("before", "now"),
    [
        ({"units": "days since 2000-01-01"}, {"units": "hours since 2020-01-01"}),
        ({"units": "months since 2000-01-01"}, {"units": "months since 2001-01-01"}),
        ({"units": "days since 2000-1-1"}, {"units": "days since 2000-1-1", "calendar": "noleap"}),
        ({"units": "s"}, {"units": "ms"}),
        ({}, {"units": "s"}),
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["time", "subject"])
def test_a_run_is_not_resumed_once_the_labels_mean_something_else(tmp_path, before, now, name):
    def run(attrs):
        study = STUDY.assign_coords({name: (name, np.arange(STUDY.sizes[name]), attrs)})
        return xbreaks.detect_to_store(study, tmp_path / "a", max_breaks=1)

    run(before)
    with pytest.raises(ValueError, match=f"was begun with '{name}' in .*overwrite=True"):
        run(now)
    assert run(before)["n_breaks"].values.tolist() == [1, 0]


def test_a_run_is_not_resumed_in_another_time_zone(tmp_path):
    times = pd.date_range("2020", periods=120, freq="h", tz="UTC")
    xbreaks.detect_to_store(STUDY.assign_coords(time=times), tmp_path / "a")
    with pytest.raises(ValueError, match=r"time zone UTC, not .*time zone Asia/Tokyo"):
        xbreaks.detect_to_store(
            STUDY.assign_coords(time=times.tz_convert("Asia/Tokyo")), tmp_path / "a"
        )


@pytest.mark.filterwarnings("ignore:A store cannot hold")
@pytest.mark.parametrize("dim", ["site/well", "subject"], ids=["dimension", "coordinate"])
def test_recordings_are_paired_by_labels_whose_name_has_a_slash(tmp_path, dim):
    study = STUDY.rename(subject=dim).assign_coords({"site/well": (dim, ["A", "B"])})
    result, swapped = study.breaks.detect(), study[::-1]
    stored = xbreaks.detect_to_store(study, tmp_path / "a", max_breaks=1)
    xr.testing.assert_equal(stored.breaks.residuals(swapped), result.breaks.residuals(swapped))
    assert swapped.breaks.fit(stored["break_index"])["n_breaks"].values.tolist() == [0, 1]
    with pytest.raises(ValueError, match="The result is for site/well=A"):
        stored.isel({dim: 0}).breaks.residuals(study[1])
    if dim == "site/well":
        stored["site_well"].attrs.clear()  # as in a store of 0.3.0
        assert stored.breaks.summary().index.tolist() == [("A", 0)]
        xr.testing.assert_equal(stored.breaks.labels(swapped), result.breaks.labels(swapped))


@pytest.mark.parametrize("form", ["cftime", "counts"])
def test_recordings_are_paired_by_dates_that_come_back_in_another_form(tmp_path, form):
    days = xr.date_range("2001", periods=2, use_cftime=True)
    counts = ("subject", [0, 1], {"units": "days since 2001-01-01"})
    study = STUDY.assign_coords(subject=days if form == "cftime" else counts)
    for _ in ("made", "resumed"):
        xbreaks.detect_to_store(study, tmp_path / "a", max_breaks=1)
    labels = xr.open_zarr(tmp_path / "a").breaks.labels(study[::-1])
    assert labels.max("time").values.tolist() == [0, 1]


@pytest.mark.parametrize("units", ["days since 2000-01-01", "months since 2000-01-01", "days"])
def test_an_inputs_own_time_origin_changes_nothing(tmp_path, units):
    study = timed(np.arange(120), units=units, time_origin="01-JAN-2000 00:00:00")
    expected = xbreaks.detect_to_store(timed(np.arange(120), units=units), tmp_path / "plain")
    for _ in ("made", "resumed"):
        stored = xbreaks.detect_to_store(study, tmp_path / "a")
    xr.testing.assert_identical(stored["break_time"], expected["break_time"])
    assert_matches(stored, study)
