"""netCDF, zarr and EDF."""

import pickle
import tracemalloc

import dask
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from xbreaks._readers import open_recording

VALUES = np.random.default_rng(0).normal(size=(20, 3))
TIMES = pd.date_range("2024", periods=20, freq="h")
RECORDING = xr.DataArray(
    VALUES,
    dims=("time", "channel"),
    coords={"time": TIMES, "channel": np.array(["a", "b", "c"], dtype=object)},
    name="x",
    attrs={"units": "V"},
)


@pytest.fixture
def reopen(tmp_path):
    def save_and_open(data, **arguments):
        data.to_netcdf(tmp_path / "recording.nc")
        return open_recording(tmp_path / "recording.nc", **arguments)

    return save_and_open


@pytest.mark.parametrize(
    "stored",
    [
        RECORDING,
        RECORDING.T,
        RECORDING[::-1],
        RECORDING.rename(time="date", channel="sensor"),
        RECORDING.expand_dims("subject"),
        RECORDING.rename(time="row").drop_vars("row").assign_coords(stamp=("row", TIMES)),
    ],
    ids=["plain", "transposed", "newest first", "renamed", "one subject", "time beside a row"],
)
def test_netcdf(reopen, stored):
    xr.testing.assert_identical(reopen(stored), RECORDING)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr(tmp_path, zarr_format):
    RECORDING.to_zarr(tmp_path / "store", zarr_format=zarr_format, consolidated=False)
    found = open_recording(tmp_path / "store", exclude="b")
    xr.testing.assert_identical(found, RECORDING.sel(channel=["a", "c"]))


def test_the_content_and_not_the_suffix_tells_netcdf(tmp_path):
    RECORDING.to_netcdf(tmp_path / "recording.dat")
    xr.testing.assert_identical(open_recording(tmp_path / "recording.dat"), RECORDING)


def test_series_become_channels(reopen):
    series = RECORDING.to_dataset("channel")
    xr.testing.assert_equal(reopen(series), RECORDING)
    with pytest.warns(UserWarning, match="left out 'note'"):
        xr.testing.assert_equal(reopen(series.assign(note=("time", ["ok"] * 20))), RECORDING)


def test_model_calendars_are_kept(reopen):
    times = xr.date_range("2001", periods=20, calendar="noleap", use_cftime=True)
    assert reopen(RECORDING.assign_coords(time=times)).indexes["time"].equals(times)


def test_a_grid_is_flattened_and_can_be_saved_again(reopen, tmp_path):
    values = np.arange(120).reshape(2, 20, 3)
    grid = xr.DataArray(values, {"lat": [0.1 + 0.2, 1], "time": TIMES, "lon": [5, 6, 7]}, name="x")
    found = reopen(grid)
    assert found.dims == ("time", "channel")
    cell = found.sel(channel="lat=0.3 lon=6")
    assert (cell["lon"], cell.values.tolist()) == (6, values[0, :, 1].tolist())
    xr.testing.assert_identical(reopen(found), found)


def test_several_recordings_need_a_choice(reopen):
    both = xr.Dataset({"x": RECORDING, "y": RECORDING + 1})
    with pytest.raises(ValueError, match=r"'x', 'y'.*variable="):
        reopen(both)
    np.testing.assert_array_equal(reopen(both, variable="y"), VALUES + 1)


def test_subjects_are_not_taken_for_channels(reopen):
    with pytest.raises(ValueError, match="many recordings, along 'subject'"):
        reopen(RECORDING.expand_dims(subject=2))


def test_a_guessed_time_dimension_is_reported(reopen):
    bare = xr.DataArray(VALUES.T, dims=("u", "v"))
    with pytest.warns(UserWarning, match="'v', the longest"):
        assert reopen(bare).shape == (20, 3)
    assert reopen(bare, time="u").shape == (3, 20)


def test_arguments_for_text_are_refused(reopen):
    with pytest.raises(ValueError, match="sep= does not apply"):
        reopen(RECORDING, sep=";")


@pytest.mark.parametrize(("name", "kind"), [("a.nc", "netCDF"), ("a.edf", "EDF")])
def test_a_damaged_file(tmp_path, name, kind):
    (tmp_path / name).write_text("not what it claims to be")
    with pytest.raises(ValueError, match=kind):
        open_recording(tmp_path / name)


def test_no_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nothing\.csv"):
        open_recording(tmp_path / "nothing.csv")
    with pytest.raises(ValueError, match="not a zarr store"):
        open_recording(tmp_path)


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_edf_at_two_sampling_rates(tmp_path, kind):
    edfio = pytest.importorskip("edfio")
    signal, path = getattr(edfio, f"{kind}Signal"), tmp_path / f"night.{kind.upper()}"
    signals = [
        signal(VALUES[:, 0], 10, label="Fp1", physical_dimension="uV"),
        signal(VALUES[:2, 2], 1, label="pulse"),
        signal(VALUES[:, 1], 10, label="Fp2", physical_dimension="uV"),
    ]
    getattr(edfio, kind)(signals, annotations=[edfio.EdfAnnotation(1, None, "blink")]).write(path)

    with pytest.warns(UserWarning, match="Left out 'pulse': not sampled at 10 Hz"):
        found = open_recording(path)
    np.testing.assert_allclose(found, VALUES[:, :2], atol=1e-4)
    np.testing.assert_allclose(found["time"], np.arange(20) / 10)
    assert (found["channel"].values.tolist(), found.attrs) == (["Fp1", "Fp2"], {"units": "uV"})
    assert open_recording(path, channels="pulse")["time"].values.tolist() == [0, 1]
    with pytest.raises(ValueError, match="mixes sampling rates"):
        open_recording(path, channels=["Fp1", "pulse"])


def write_netcdf(path, values, dtype="f4", units="days since 2024-01-01", kind="CLASSIC", **attrs):
    """Write with the netCDF library alone, and leave rows of NaN unwritten."""
    with netCDF4.Dataset(path, "w", format=f"NETCDF3_{kind}") as file:
        file.createDimension("time", len(values))
        file.createDimension("station", 3)
        time = file.createVariable("time", "f8", "time")
        time[:], time.units = np.arange(len(values)), units
        variable = file.createVariable("x", dtype, ("time", "station"))
        for row in np.flatnonzero(np.isfinite(values[:, 0])):
            variable[row] = values[row]
        variable.setncatts(attrs)
    return path


COUNTS = np.where(np.arange(20)[:, None] == 7, np.nan, np.arange(60.0).reshape(20, 3))


@pytest.mark.parametrize("chunks", [None, 6])
@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("f4", {}),
        ("i2", {}),
        ("f4", {"valid_range": np.float32([3, 50])}),
        ("f8", {"valid_min": 3.0}),
        ("i4", {"valid_max": np.int32(50)}),
        ("i2", {"valid_range": np.int16([3, 50]), "scale_factor": 0.1, "add_offset": 270.0}),
        ("i2", {"valid_range": np.int16([3, 50]), "scale_factor": np.float32(-0.1)}),
    ],
    ids=str,
)
def test_gaps_are_those_of_the_netcdf_library(tmp_path, dtype, attrs, chunks):
    path = write_netcdf(tmp_path / "a.nc", COUNTS, dtype, **attrs)
    with netCDF4.Dataset(path) as file:
        expected = file["x"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[7]).all()
    np.testing.assert_allclose(open_recording(path, chunks=chunks), expected, rtol=1e-6)


def test_a_valid_range_in_physical_units(tmp_path):
    attrs = {"valid_range": np.float32([270, 300]), "add_offset": 270.0}
    found = open_recording(write_netcdf(tmp_path / "a.nc", COUNTS, "i2", **attrs))
    np.testing.assert_array_equal(found, np.where(COUNTS <= 30, COUNTS + 270, np.nan))


def test_undeclared_codes_are_reported_until_named(reopen):
    coded = RECORDING.where(RECORDING < 1, 999.9).astype("f4")
    with pytest.warns(UserWarning, match="missing=999.9"):
        reopen(coded)
    np.testing.assert_array_equal(reopen(coded, missing=999.9).isnull(), VALUES >= 1)


@pytest.mark.parametrize("kind", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_netcdf_that_is_cut_short(tmp_path, kind):
    path = write_netcdf(tmp_path / "a.nc", np.tile(VALUES, (9, 1)), kind=kind, title="Süd")
    assert open_recording(path).shape == (180, 3)
    path.write_bytes(path.read_bytes()[: -4 if kind == "CLASSIC" else -200])
    with pytest.raises(ValueError, match="cut short"):
        open_recording(path)


@pytest.mark.parametrize("names", ["a", "abc"])
@pytest.mark.parametrize("lost", [4, 100])
def test_records_of_small_integers_that_are_cut_short(tmp_path, names, lost):
    series = xr.Dataset(dict.fromkeys(names, ("time", np.arange(201, dtype="i2") % 7)))
    series.to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    assert open_recording(path).shape == (201, len(names))
    with pytest.raises(ValueError, match=r"a\.nc.*cut short"):
        open_recording(edited(path, lambda raw: raw[:-lost]))


@pytest.mark.parametrize("chunks", [None, 5])
@pytest.mark.parametrize(("version", "lost"), [(2, "x/1.0"), (3, "x/c/1/0")])
def test_a_lost_chunk_of_integers_is_reported(tmp_path, chunks, version, lost):
    counts = RECORDING.copy(data=1 + np.arange(60).reshape(20, 3)).chunk(time=5)
    counts.to_zarr(store := tmp_path / "store", consolidated=False, zarr_format=version)
    xr.testing.assert_equal(open_recording(store, chunks=chunks), counts)
    (store / lost).unlink()
    with pytest.warns(UserWarning, match="lost or were never written.*missing=0"):
        open_recording(store, chunks=chunks)
    assert open_recording(store, chunks=chunks, missing=0).isnull().sum() == 15


@pytest.mark.parametrize("chunks", [None, 5])
@pytest.mark.parametrize("shape", [(20, 6), (20, 2, 3), (120,)], ids=str)
def test_a_damaged_chunk_names_its_store(tmp_path, chunks, shape):
    values = xr.DataArray(np.arange(120.0).reshape(shape), dims=("time", "y", "z")[: len(shape)])
    values.rename("x").to_zarr(store := tmp_path / "store", consolidated=False)
    next(file for file in (store / "x/c").rglob("*") if file.is_file()).write_bytes(b"damaged")
    with pytest.raises(ValueError, match="store cannot be read as zarr"):
        open_recording(store, chunks=chunks).compute()


def test_quality_flags_are_no_channels(reopen):
    flags = xr.DataArray(np.arange(20) % 2, dims="time", attrs={"flag_values": [0, 1]})
    series = RECORDING.to_dataset("channel").assign(qc=flags)
    with pytest.warns(UserWarning, match="'qc', which holds quality flags"):
        xr.testing.assert_equal(reopen(series), RECORDING)
    xr.testing.assert_equal(reopen(series, exclude="qc"), RECORDING)
    assert reopen(series, channels=["a", "qc"]).shape == (20, 2)
    wide = xr.Dataset({"x": RECORDING, "qc": RECORDING.assign_attrs(standard_name="status_flag")})
    with pytest.warns(UserWarning, match="quality flags"):
        xr.testing.assert_equal(reopen(wide, channels="a"), RECORDING[:, :1])


@pytest.mark.parametrize(
    ("units", "first", "step"),
    [("months since 1950-1-15", "1950-01-15", 1), ("Years since 1850-07-01 00:00", "1850-07", 12)],
)
def test_months_and_years_since(tmp_path, units, first, step):
    found = open_recording(write_netcdf(tmp_path / "a.nc", VALUES, units=units))
    expected = pd.date_range(first, periods=20, freq=pd.DateOffset(months=step))
    np.testing.assert_array_equal(found["time"], expected)


@pytest.mark.parametrize("unit", ["days", "months"])
def test_times_that_were_never_written(tmp_path, unit):
    path = write_netcdf(tmp_path / "a.nc", VALUES, units=f"{unit} since 2024-01-01")
    with netCDF4.Dataset(path, "a") as file:
        file["time"][17:] = np.ma.masked
    with pytest.warns(UserWarning, match="3 sample.* without a time"):
        found = open_recording(path)
    np.testing.assert_allclose(found, VALUES[:17], rtol=1e-6)
    assert found["time"][0] == np.datetime64("2024")


def test_a_valid_range_that_leaves_nothing_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="outside its valid range"):
        open_recording(write_netcdf(tmp_path / "a.nc", VALUES, valid_min=100.0))


def test_times_in_an_unknown_unit_stay_numbers(tmp_path):
    with pytest.warns(UserWarning, match="stay numbers"):
        found = open_recording(write_netcdf(tmp_path / "a.nc", VALUES, units="days since launch"))
    assert found["time"].values.tolist() == list(range(20))


def test_dates_that_are_one_more_variable(reopen):
    series = RECORDING.to_dataset("channel").rename(time="obs").drop_vars("obs")
    xr.testing.assert_equal(reopen(series.assign(stamp=("obs", TIMES))), RECORDING)


def test_zeros_survive_the_fill_value_of_zarr_2(tmp_path):
    rain = RECORDING.clip(min=0).assign_coords(time=np.arange(20))
    encoding = {name: {"_FillValue": 0} for name in ("x", "time")}
    rain.to_zarr(tmp_path / "store", zarr_format=2, consolidated=False, encoding=encoding)
    with pytest.warns(UserWarning, match="fill value of 'x' is zero.*missing=0"):
        xr.testing.assert_equal(open_recording(tmp_path / "store"), rain)
    xr.testing.assert_equal(open_recording(tmp_path / "store", missing=0), rain.where(rain > 0))


def test_the_variables_of_a_store_come_in_one_order(tmp_path):
    names = [f"ch{i}" for i in range(1, 13)]
    series = xr.Dataset(dict.fromkeys(names[::-1], ("time", VALUES[:, 0])))
    series.to_zarr(tmp_path / "store", consolidated=False)
    assert open_recording(tmp_path / "store")["channel"].values.tolist() == names


@pytest.mark.parametrize("chunks", [None, 5])
@pytest.mark.parametrize("index_location", ["start", "end"])
def test_chunks_that_are_missing_from_a_shard_are_reported(tmp_path, chunks, index_location):
    layout = {"shape": (16, 3), "index_location": index_location}
    array = zarr.open_group(store := tmp_path / "store", mode="w").create_array(
        "x", shape=(20, 3), chunks=(2, 3), shards=layout, dtype="i2", dimension_names=RECORDING.dims
    )
    counts = np.arange(60).reshape(20, 3)
    array[:10], array[14:] = counts[:10], counts[14:]
    with pytest.warns(UserWarning, match="never written.*missing=0"):
        open_recording(store, chunks=chunks)
    array[:] = counts
    np.testing.assert_array_equal(open_recording(store, chunks=chunks), counts)


@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("i1", {"_Unsigned": "TRUE"}),
        ("i1", {"valid_range": np.int16([0, 255])}),
        ("i1", {"valid_max": np.int16(250)}),
        ("i1", {"_Unsigned": "true", "valid_range": np.int8([0, -6])}),
        ("i1", {"valid_range": np.int16([0, 255]), "scale_factor": 1.0}),
        ("i2", {"valid_range": np.int32([0, 65000])}),
    ],
    ids=str,
)
def test_unsigned_integers_in_a_classic_file(tmp_path, dtype, attrs):
    true = (4 * np.arange(60).reshape(20, 3) * (1 if dtype == "i1" else 256)).astype(f"u{dtype[1]}")
    path = write_netcdf(tmp_path / "a.nc", true.view(dtype), dtype, **attrs)
    np.testing.assert_array_equal(open_recording(path), true)


def test_whole_limits_beyond_the_stored_type_are_in_physical_units(tmp_path):
    attrs = {"valid_range": np.int32([0, 100_030]), "add_offset": 1e5}
    found = open_recording(write_netcdf(tmp_path / "a.nc", COUNTS, "i2", **attrs))
    np.testing.assert_array_equal(found, np.where(COUNTS <= 30, COUNTS + 1e5, np.nan))


def test_a_packed_code_is_masked_as_advised(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", np.nan_to_num(COUNTS, nan=9999), "i2", scale_factor=0.1)
    with pytest.warns(UserWarning, match="missing=999.9"):
        open_recording(path)
    np.testing.assert_allclose(open_recording(path, missing=999.9), COUNTS / 10)


@pytest.mark.parametrize("units", ["seconds", "days", "hours"])
def test_a_measurement_in_units_of_time_is_a_channel(reopen, units):
    series = RECORDING.to_dataset("channel")
    series["b"].attrs["units"] = units
    series["c"] = ("time", COUNTS[:, 0], {"units": units})
    series["c"].encoding = {"dtype": "i2", "_FillValue": -1}
    np.testing.assert_array_equal(reopen(series), np.c_[VALUES[:, :2], COUNTS[:, 0]])


def test_the_times_and_durations_that_xarray_stores_come_back_exactly(reopen):
    times = TIMES.as_unit("ns") + pd.to_timedelta(np.arange(20), unit="ns")
    for time in (times, times - times[0]):
        np.testing.assert_array_equal(reopen(RECORDING.assign_coords(time=time))["time"], time)


def test_flags_that_are_only_called_so(reopen):
    series, flags = RECORDING.to_dataset("channel"), np.zeros(20, "i4")
    series = series.rename(c="c_qc").assign(
        qc_a=("time", flags), checks=("time", flags, {"long_name": "Quality check results on b"})
    )
    with pytest.warns(UserWarning, match=r"exclude=\['checks', 'qc_a'\]"):
        assert reopen(series)["channel"].values.tolist() == ["a", "b", "c_qc"]


def test_series_beside_a_profile_can_be_asked_for(reopen):
    both = RECORDING.to_dataset("channel").assign(profile=(("time", "height"), VALUES + 1))
    with pytest.warns(UserWarning, match="Read 'profile' and left out 'a'.*channels="):
        np.testing.assert_array_equal(reopen(both), VALUES + 1)
    np.testing.assert_array_equal(reopen(both, channels=["a", "c"]), VALUES[:, ::2])
    np.testing.assert_array_equal(reopen(both, exclude="profile"), VALUES)


@pytest.mark.parametrize("bounds_attrs", [{}, {"units": "months since 1960-01-01"}])
@pytest.mark.parametrize("link", ["bounds", "climatology", "comment"])
@pytest.mark.filterwarnings("ignore:Left out variable 'time_bnds'")
def test_the_bounds_of_months_are_no_recording(reopen, link, bounds_attrs):
    months = np.arange(20.0)
    time = ("time", months, {"units": "months since 1960-01-01", link: "time_bnds"})
    bounds = (("time", "nv"), np.c_[months, months + 1], bounds_attrs)
    found = reopen(xr.Dataset({"x": ("time", VALUES[:, 0]), "time_bnds": bounds}, {"time": time}))
    np.testing.assert_array_equal(found, VALUES[:, :1])
    np.testing.assert_array_equal(found["time"], pd.date_range("1960", periods=20, freq="MS"))


@pytest.mark.parametrize(
    ("origin", "first"),
    [
        ("2019-04-02 22:00:02 0:00", "2019-04-02T22:00:02"),
        ("2019-04-02 22:00:02 5:30", "2019-04-02T16:30:02"),
        ("2019-4-2 22:0:2.5 -6:00", "2019-04-03T04:00:02.5"),
        ("2019-04-02T22:00+0100", "2019-04-02T21:00"),
        ("2019-04-02 22 UTC", "2019-04-02T22"),
        ("1600-04-02  22:00:02 -6", "1600-04-03T04:00:02"),
    ],
)
def test_the_clock_and_zone_of_an_origin(tmp_path, origin, first):
    found = open_recording(write_netcdf(tmp_path / "a.nc", VALUES, units=f"hours since {origin}"))
    assert found["time"].values[0] == np.datetime64(first)


@pytest.mark.parametrize("first", ["1500-02-20", "1677-09-10", "2262-04-01"])
@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_dates_beyond_nanoseconds(tmp_path, first, name):
    days = (np.datetime64(first) + np.arange(20).astype("timedelta64[D]")).astype("datetime64[s]")
    stored = RECORDING.assign_coords(time=days)
    (stored.to_netcdf if name == "a.nc" else stored.to_zarr)(tmp_path / name)
    np.testing.assert_array_equal(open_recording(tmp_path / name)["time"].values, days)


@pytest.mark.parametrize(
    ("year", "calendar"), [(1600, "standard"), (1500, "standard"), (2001, "noleap")]
)
def test_a_time_that_is_missing_in_any_calendar(reopen, year, calendar):
    attrs = {"units": f"days since {year}-02-20", "calendar": calendar}
    with pytest.warns(UserWarning, match="1 sample.* without a time"):
        found = reopen(RECORDING.assign_coords(time=("time", COUNTS[:, 0] / 3, attrs)))
    days = xr.date_range(f"{year}-02-20", periods=20, calendar=calendar, use_cftime=True)
    expected = np.delete(days.strftime("%Y-%m-%d"), 7)
    np.testing.assert_array_equal(found.indexes["time"].strftime("%Y-%m-%d"), expected)


def write_edf(path, labels=("Fp1", "Fp2", "Cz"), **arguments):
    edfio = pytest.importorskip("edfio")
    kind = path.suffix[1:].title()
    signals = [
        getattr(edfio, f"{kind}Signal")(column, 5, label=label, physical_range=(-3.5, 3.5))
        for label, column in zip(labels, VALUES.T, strict=True)
    ]
    getattr(edfio, kind)(signals, **arguments).write(path)
    return path


def edited(path, change):
    path.write_bytes(change(path.read_bytes()))
    return path


def test_edf_with_decimal_commas(tmp_path):
    path = edited(write_edf(tmp_path / "a.edf"), lambda raw: raw.replace(b"3.5 ", b"3,5 "))
    np.testing.assert_allclose(open_recording(path), VALUES, atol=1e-4)


def test_edf_with_annotations_that_are_blank(tmp_path):
    path = write_edf(tmp_path / "a.edf", labels=("Fp1", "Fp2", "spare"))
    edited(path, lambda raw: raw.replace(b"spare" + b" " * 10, b"EDF Annotations"))
    np.testing.assert_allclose(open_recording(path), VALUES[:, :2], atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda raw: raw[:244] + b"0       " + raw[252:], "no duration"),
        (lambda raw: raw[:1024], "no data"),
        (lambda raw: raw.replace(b"-3.5 ", b"none ", 1), "range for 'Fp1'"),
        (lambda raw: raw.replace(b"-3.5 ", b"3.5  ", 1), "range for 'Fp1'"),
    ],
)
def test_edf_that_cannot_be_read(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        open_recording(edited(write_edf(tmp_path / "a.edf"), change))


def test_edf_that_is_cut_short_or_has_pauses(tmp_path):
    with pytest.warns(UserWarning, match="holds 3 records, but its header counts 4"):
        found = open_recording(edited(write_edf(tmp_path / "a.edf"), lambda raw: raw[:-7]))
    np.testing.assert_allclose(found, VALUES[:15], atol=1e-4)
    path = write_edf(tmp_path / "b.edf", annotations=[])
    with pytest.warns(UserWarning, match="has pauses"):
        open_recording(edited(path, lambda raw: raw.replace(b"+3\x14\x14", b"+9\x14\x14")))


def test_few_signals_of_a_large_edf_file_take_little_memory(tmp_path):
    edfio = pytest.importorskip("edfio")
    wave = np.sin(np.arange(300_000) / 7)
    edfio.Edf([edfio.EdfSignal(wave, 100, label=f"s{i}") for i in range(64)]).write(
        path := tmp_path / "a.edf"
    )
    tracemalloc.start()
    found = open_recording(path, channels="s9")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * path.stat().st_size
    np.testing.assert_allclose(found[:, 0], wave, atol=1e-4)
    xr.testing.assert_equal(open_recording(path, channels="s9", chunks=77_777), found)


def test_the_trigger_channel_is_no_signal(tmp_path):
    path = write_edf(tmp_path / "a.bdf", labels=("Fp1", "Fp2", "Status"))
    with pytest.warns(UserWarning, match="'Status', which holds trigger codes"):
        found = open_recording(path)
    xr.testing.assert_identical(open_recording(path, exclude="Status"), found)
    assert open_recording(path, channels=["Fp1", "Status"]).shape == (20, 2)


GRID = xr.DataArray(np.arange(120.0).reshape(2, 20, 3), dims=("lat", "time", "lon"), name="x")
WRITERS = {
    "a.nc": RECORDING.T.assign_coords(depth=("channel", [1, 2, 3])).to_netcdf,
    "newest_first.nc": RECORDING[::-1].to_netcdf,
    "series.nc": RECORDING.to_dataset("channel").to_netcdf,
    "grid.nc": GRID.to_netcdf,
    "a.zarr": RECORDING.chunk(time=4, channel=1).to_zarr,
    "a.edf": write_edf,
    "a.bdf": write_edf,
    "a.csv": RECORDING.to_pandas().to_csv,
}


@pytest.mark.parametrize("name", WRITERS)
def test_chunks_give_the_same_recording_lazily(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("values were read")):
        lazy, whole = open_recording(path, chunks=7), open_recording(path, chunks="auto")
    assert (sorted(lazy.chunksizes["time"]), lazy.data.numblocks[1]) == ([6, 7, 7], 1)
    assert whole.data.numblocks == (1, 1)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), open_recording(path))


@pytest.mark.parametrize("chunks", [0, -1, 2.5, True, "big", {"time": 5}], ids=str)
def test_bad_chunks_are_named(reopen, chunks):
    with pytest.raises(ValueError, match="chunks= takes"):
        reopen(RECORDING, chunks=chunks)
