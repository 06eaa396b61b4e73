"""Times and coordinates that xarray or zarr would misread come back as they were."""

import numpy as np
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
