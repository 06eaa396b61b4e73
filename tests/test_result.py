import copy
import pkgutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import recording, status_of, study

import xbreaks

TIMES = {
    "absent": None,
    "integer": np.arange(120, dtype="uint16") + 1900,
    "around zero": np.arange(120) - 61,
    "float": xr.Variable("time", np.arange(120) / 100, {"units": "s"}),
    "seconds": pd.date_range("1900", periods=120, unit="s"),
    "microseconds": pd.date_range("2020", periods=120, freq="4ms", unit="us"),
    "nanoseconds": pd.date_range("2020", periods=120, freq="3ns", unit="ns"),
    "zoned": pd.date_range("2020", periods=120, freq="h", tz="Asia/Tokyo"),
    "timedelta": pd.timedelta_range(0, periods=120, freq="10ms"),
    "cftime": xr.date_range("0800", periods=120, calendar="360_day"),
}


@pytest.fixture(params=["netcdf", "zarr"])
def round_trip(request, tmp_path):
    def write_and_read(result):
        if request.param == "zarr":
            result.to_zarr(tmp_path / "result.zarr", mode="w")
            return xr.open_zarr(tmp_path / "result.zarr").load()
        result.to_netcdf(tmp_path / "result.nc")
        return xr.load_dataset(tmp_path / "result.nc")

    return write_and_read


def assert_survives(result, round_trip):
    reopened, result = round_trip(result), result.compute()
    xr.testing.assert_identical(reopened, result)
    for name, variable in result.data_vars.items():
        assert reopened[name].dtype.kind == variable.dtype.kind, name


def test_the_variables_of_format_one():
    result = recording((40, 80), time=np.arange(120) / 10).breaks.detect(lags=2)
    assert {name: " ".join(one.dims) for name, one in result.data_vars.items()} == {
        **dict.fromkeys(["n_breaks", "lags", "status"], ""),
        "break_kind": "breakpoint",
        "residual_autocorrelation": "segment",
        **dict.fromkeys(["lambda1", "lambda2", "eta", "omega", "rho", "radius"], ""),
        **{f"break_{end}": "breakpoint" for end in ["index", "time", "score", "lower", "upper"]},
        **dict.fromkeys(["break_lower_time", "break_upper_time"], "breakpoint"),
        **{f"segment_{end}": "segment" for end in ["start", "stop", "start_time", "end_time"]},
        **dict.fromkeys(["fit_start", "fit_stop", "spectral_radius"], "segment"),
        "break_magnitude": "breakpoint target",
        "break_contribution": "breakpoint target",
        "coefficients": "segment lag target source",
        "intercept": "segment target",
        "noise_covariance": "segment target source",
        "channel_used": "target",
    }
    assert all(variable.attrs["long_name"] for variable in result.data_vars.values())
    assert result["segment_start"].values.tolist() == [0, 40, 80]
    assert result["segment_stop"].values.tolist() == [40, 80, 120]
    assert result["segment_start_time"].values.tolist() == [0, 4, 8]
    assert result["segment_end_time"].values.tolist() == [3.9, 7.9, 11.9]
    assert result["lag"].values.tolist() == [1, 2]
    assert (result.attrs["xbreaks_format"], status_of(result)) == (1, "ok")
    assert result.attrs["xbreaks_version"] == xbreaks.__version__


def test_diagnostics_add_the_candidates_and_three_curves(round_trip):
    plain, result = (recording().breaks.detect(diagnostics=wanted) for wanted in (False, True))
    assert {name: result[name].dims for name in set(result) - set(plain)} == {
        "candidate_index": ("candidate",),
        **dict.fromkeys(["cv_lambda1", "cv_error"], ("cv_step",)),
        **dict.fromkeys(["ic_n_breaks", "ic"], ("ic_step",)),
        **dict.fromkeys(["bic_rho", "bic"], ("bic_step",)),
    }
    xr.testing.assert_equal(result[list(plain)], plain)
    assert_survives(result, round_trip)


@pytest.mark.parametrize("kind", TIMES)
def test_break_times_are_the_inputs_labels_and_survive_with_their_padding(kind, round_trip):
    data = study(time=TIMES[kind])
    eager, lazy = data.breaks.detect(), data.chunk().breaks.detect(max_breaks=3)
    labels = TIMES[kind].tz_convert(None).to_numpy() if kind == "zoned" else data["time"].values
    assert eager["break_time"].values[2].tolist() == labels[[40, 80]].tolist()
    assert_survives(eager if kind in ("absent", "integer", "float") else lazy, round_trip)
    xr.testing.assert_equal(lazy["break_time"][:, :2], eager["break_time"])


@pytest.mark.parametrize("kind", ["float", "microseconds", "cftime"])
def test_the_interval_of_a_break_has_time_labels(kind):
    data = study(time=TIMES[kind])
    result = data.breaks.fit(xr.DataArray([60, -1, 40], dims="subject"))
    for end in ("break_lower", "break_upper"):
        times, positions = result[f"{end}_time"], result[end].values[[0, 2]]
        np.testing.assert_array_equal(times[[0, 2]], data["time"].values[positions])
        xr.testing.assert_equal(times[1], result["break_time"][1])


@pytest.mark.parametrize("name", ["break_lower_time", "break_upper_time"])
def test_a_new_variable_gives_way_to_a_name_of_the_input(name, tmp_path):
    for data in (study().rename(subject=name), study().assign_coords({name: 3})):
        stored = xbreaks.detect_to_store(data, tmp_path / "store", overwrite=True)
        for result in (data.breaks.detect(), data.chunk().breaks.detect(), stored):
            assert result.coords[name].values.tolist() == data[name].values.tolist()
            assert result["n_breaks"].values.tolist() == [1, 0, 2]


def test_a_name_that_an_option_adds_is_reserved_only_with_that_option():
    data = study().assign_coords(low_rank_coefficients=("subject", [1, 2, 3]))
    assert data.breaks.fit([60])["low_rank_coefficients"].values.tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="Rename it first"):
        data.breaks.fit([60], structure="low_rank")


@pytest.mark.parametrize("kind", ["absent", "microseconds", "timedelta", "cftime"])
def test_a_result_without_a_break_survives(kind, round_trip):
    result = recording((), time=TIMES[kind]).breaks.detect()
    assert (result.sizes["breakpoint"], result.sizes["segment"]) == (0, 1)
    xr.testing.assert_equal(round_trip(result), result)


def test_a_lazy_result_with_no_room_for_a_break_survives(round_trip):
    data = study(time=TIMES["microseconds"]).chunk()
    assert_survives(data.breaks.detect(n_breaks=0), round_trip)


def test_padding_cannot_be_taken_for_a_time():
    padding = {
        kind: study(time=TIMES[kind]).breaks.detect()["break_time"].values[1, 0]
        for kind in ("integer", "around zero", "microseconds")
    }
    assert padding["integer"] == -1
    assert np.isnan(padding["around zero"])
    assert np.isnat(padding["microseconds"])


def test_the_inputs_encoding_is_not_inherited(round_trip):
    data = study(time=TIMES["microseconds"]).assign_coords(weight=("subject", [0.123, 1e6, 3]))
    data["time"].encoding = {"units": "days since 2020-01-01", "dtype": "int16"}
    data["weight"].encoding = data.encoding = {"dtype": "int16", "scale_factor": 0.1}
    assert_survives(data.breaks.detect(), round_trip)


def test_awkward_coordinates_survive(round_trip):
    channels = pd.MultiIndex.from_tuples([("left", 1), ("right", 2)], names=["side", "number"])
    subjects = pd.MultiIndex.from_product([["a", "b", "c"], [1]], names=["name", "visit"])
    data = study().drop_vars(["channel", "subject"])
    data = data.assign_coords(xr.Coordinates.from_pandas_multiindex(channels, "channel"))
    data = data.assign_coords(xr.Coordinates.from_pandas_multiindex(subjects, "subject"))
    data = data.assign_coords(
        group=("subject", pd.Categorical(["x", None, "y"])),
        age=("subject", pd.cut([5, 15, 25], [0, 10, 30])),
        seen=("subject", pd.date_range("2020", periods=3, tz="CET")),
        code=("subject", [b"p", b"q", b"r"], {"checked": True, "by": None, "more": {"a": 1}}),
        site="north",
    )
    result = data.breaks.detect()
    assert result["target"].values.tolist() == ["left, 1", "right, 2"]
    assert result["source_number"].values.tolist() == [1, 2]
    assert result["name"].values.tolist() == ["a", "b", "c"]
    assert result["group"].values.tolist() == ["x", "", "y"]
    assert result["seen"].values[0] == np.datetime64("2019-12-31T23")
    assert_survives(result, round_trip)


def test_lazy_coordinates_survive(round_trip):
    seen = pd.DatetimeIndex(["2020-01-01", None, "2020-01-03"]).as_unit("us")
    data = study().assign_coords(
        group=("subject", ["aa", "b", "c"]), seen=("subject", seen), side=("channel", ["l", "r"])
    )
    reopened = round_trip(data.chunk(subject=(1, 2)).breaks.detect(max_breaks=2))
    for name, coord in data.breaks.detect().coords.items():
        np.testing.assert_array_equal(reopened[name].values.astype(coord.dtype), coord.values)


@pytest.mark.parametrize(
    "labels",
    [pd.CategoricalIndex(["b", "a"]), ["Fp₁", "Ö"], [0.5, 0.25], np.array([1, "a"], dtype=object)],
)
def test_channel_labels_survive(labels, round_trip):
    result = recording().assign_coords(channel=labels).breaks.detect()
    assert list(map(str, result["source"].values)) == list(map(str, labels))
    assert_survives(result, round_trip)


def test_the_path_survives_on_the_inputs_time_axis(round_trip):
    data = recording(time=TIMES["microseconds"])
    result = data.breaks.candidates(return_path=True)
    assert result["path"].dims == ("time", "lag", "target", "source")
    np.testing.assert_array_equal(result["time"], data["time"])
    assert_survives(result, round_trip)


def test_one_recording_of_a_lazy_batch_survives(round_trip):
    assert_survives(study().chunk().breaks.detect().sel(subject="s2"), round_trip)


def test_only_a_result_of_a_known_format_is_read():
    result = recording().breaks.detect()
    with pytest.raises(ValueError, match=r"format 3.*Upgrade"):
        recording().breaks.fit(result.assign_attrs(xbreaks_format=np.int64(3)))
    with pytest.raises(ValueError, match="not an xbreaks result"):
        recording().breaks.fit(result.drop_attrs())


def test_a_capped_result_says_so():
    result = recording((40, 80)).breaks.detect(max_breaks=1)
    assert (status_of(result), result["n_breaks"].item()) == ("capped", 1)


@pytest.mark.parametrize(
    ("step", "converged"),
    [
        ("xbreaks._core.var.stages.fit_fused_lasso", np.zeros(3, bool)),
        ("xbreaks._core.pipeline._criterion", lambda: False),
        ("xbreaks._core.var.stages.select_links", np.zeros(3, bool)),
    ],
)
def test_a_solver_that_gives_up_says_so_once(step, converged, monkeypatch):
    solve = pkgutil.resolve_name(step)
    monkeypatch.setattr(step, lambda *a, **k: copy.replace(solve(*a, **k), converged=converged))
    for data in (study(), study().chunk()):
        with pytest.warns(RuntimeWarning, match="iteration limit") as caught:
            assert status_of(data.breaks.detect()) == ["not_converged"] * 3
        assert len(caught) == 1


def test_flags_have_the_type_of_their_variable():
    result = study().breaks.detect()
    for name in ("status", "break_kind"):
        assert result[name].attrs["flag_values"].dtype == result[name].dtype
