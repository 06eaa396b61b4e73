import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import recording, series, status_of, study

from xbreaks._inputs.recordings import Recordings


def grid():
    values = series(n_channels=6).reshape(120, 2, 3)
    return xr.DataArray(values, {"lat": [1.5, 2.5], "lon": [7, 8, 9]}, ("time", "lat", "lon"))


def test_one_dimension_is_one_channel():
    result = recording().isel(channel=0).breaks.detect()
    assert result["break_index"].values.tolist() == [60]
    assert result["target"].values.tolist() == ["signal"]
    assert result["channel"].item() == "c0"


def test_the_order_of_dimensions_does_not_matter():
    data = study()
    turned = data.transpose("channel", "time", "subject")
    xr.testing.assert_identical(turned.breaks.detect(), data.breaks.detect())


def test_a_list_of_dimensions_is_stacked():
    result = grid().transpose("lon", "time", "lat").breaks.detect(channel_dim=["lat", "lon"])
    flat = recording(n_channels=6).breaks.detect()
    np.testing.assert_array_equal(result["coefficients"], flat["coefficients"])
    assert result["target"].values[1] == "1.5, 8"
    assert result["source_lat"].values.tolist() == [1.5] * 3 + [2.5] * 3
    assert result["target_lon"].values.tolist() == [7, 8, 9] * 2


def test_an_empty_list_treats_every_series_alone():
    result = grid().breaks.detect(channel_dim=[])
    assert result["coefficients"].dims == ("lat", "lon", "segment", "lag", "target", "source")
    pixel = {"lat": 2.5, "lon": 8}
    xr.testing.assert_equal(result.sel(pixel), grid().sel(pixel).breaks.detect())


def test_the_variables_of_a_dataset_are_channels():
    data = study()
    dataset = data.to_dataset("channel").assign(age=("subject", [30, 40, 50]))
    dataset["c1"] = dataset["c1"].transpose()
    xr.testing.assert_equal(dataset.breaks.detect(), data.breaks.detect())


def test_a_dataset_with_a_channel_dimension_stacks_it_with_the_variables():
    data = recording()
    xr.testing.assert_equal(data.to_dataset().breaks.detect(), data.breaks.detect())
    both = Recordings.of(xr.Dataset({"a": data, "b": -data}), "time", None)
    names = both.channel_coords("target")["target"].values.tolist()
    assert names == ["a, c0", "a, c1", "b, c0", "b, c1"]
    np.testing.assert_array_equal(both.values()[:, 3], -data.sel(channel="c1"))


@pytest.mark.parametrize("channel_dim", ["lon", ["lon", "lat"], []])
def test_stacked_channels_match_the_result(channel_dim):
    data = grid().chunk(time=50)
    stacked = Recordings.of(data, "time", channel_dim)
    result = data.breaks.detect("time", channel_dim)
    assert stacked.is_lazy
    assert tuple(stacked.batch) == result["n_breaks"].dims
    np.testing.assert_array_equal(stacked.channel_coords("target")["target"], result["target"])


def test_the_core_gets_the_input_itself_and_leaves_it_alone(detections):
    data = recording().transpose()
    before = data.copy(deep=True)
    data.breaks.detect()
    assert np.shares_memory(detections[0], data.values)
    xr.testing.assert_identical(data, before)


@pytest.mark.parametrize("dtype", ["int16", "uint8", "float16", "float32", ">f8"])
def test_any_real_type_gives_the_result_of_its_values(dtype):
    data = (recording() * 4 + 30).round()
    xr.testing.assert_allclose(data.astype(dtype).breaks.detect(), data.breaks.detect())


def test_nullable_pandas_columns_are_read_with_their_gaps():
    frame = recording().round().to_pandas()
    frame.iloc[10, 0] = np.nan
    plain, nullable = (xr.Dataset.from_dataframe(one) for one in (frame, frame.astype("Int64")))
    xr.testing.assert_equal(nullable.breaks.detect(), plain.breaks.detect())


def with_time(values):
    return recording(time=values)


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (recording().rename(time="t"), {}, ValueError, r"no dimension 'time'.*\['t', 'channel'\]"),
        (recording(), {"dim": 0}, TypeError, "name of the time dimension"),
        (recording(), {"channel_dim": "sensor"}, ValueError, "no dimension 'sensor'"),
        (recording(), {"channel_dim": "time"}, ValueError, "both dim and channel_dim"),
        (recording(), {"channel_dim": ["channel"] * 2}, ValueError, "repeats"),
        (recording(), {"channel_dim": 1}, TypeError, "name of a dimension"),
        (grid(), {}, ValueError, "Which of.*channel_dim="),
        (recording() * 1j, {}, TypeError, "complex"),
        (recording().astype(str), {}, TypeError, "text"),
        (
            recording().to_dataset("channel").assign(note=("time", ["x"] * 120)),
            {},
            TypeError,
            "note",
        ),
        (xr.Dataset({"a": recording(), "b": recording()[:, 0]}), {}, ValueError, "'b' lacks"),
        (xr.Dataset(coords={"time": [1, 2]}), {}, ValueError, "No data variable"),
        (recording()[:0], {}, ValueError, "empty along 'time'"),
        (study()[:0], {}, ValueError, "empty along 'subject'"),
        (with_time(np.arange(120)[::-1]), {}, ValueError, "not sorted.*sortby"),
        (with_time(np.arange(120) // 2), {}, ValueError, "repeats 0.*drop_duplicates"),
        (with_time(np.r_[0:119, np.nan]), {}, ValueError, "missing"),
        (with_time([f"t{i:03}" for i in range(120)]), {}, TypeError, "pd.to_datetime"),
        (study().rename(subject="segment"), {}, ValueError, "rename\\(segment="),
        (study().rename(subject="target"), {}, ValueError, "rename\\(target="),
        (study().drop_vars("subject").rename(subject="lag"), {}, ValueError, "rename\\(lag="),
        (recording().assign_coords(status="awake"), {}, ValueError, "rename\\(status="),
    ],
)
def test_bad_input_names_its_cause_and_cure(data, options, error, message):
    with pytest.raises(error, match=message):
        data.breaks.detect(**options)


@pytest.mark.parametrize(
    ("data", "message", "status"),
    [
        (recording()[:2], "(?i)samples", "too_few_samples"),
        (recording().where(recording() < 21, np.inf), "(?i)infinite", "infinite_values"),
        (recording() * np.nan, "(?i)channel", "no_usable_channel"),
    ],
)
def test_an_unusable_recording_raises_or_is_flagged(data, message, status):
    with pytest.raises(ValueError, match=message):
        data.breaks.detect()
    flagged = data.breaks.detect(on_error="flag")
    assert (status_of(flagged), flagged["n_breaks"].item()) == (status, -1)


@pytest.mark.parametrize("name", ["source", "target", "lag"])
def test_the_channel_dimension_may_have_a_name_of_the_result(name):
    data = recording()
    xr.testing.assert_equal(data.rename(channel=name).breaks.detect(), data.breaks.detect())


def test_uneven_sampling_warns_once_at_the_callers_line():
    with pytest.warns(UserWarning, match="unevenly sampled, with steps from 1 to 11") as caught:
        study(time=np.r_[0:60, 70:130]).breaks.detect()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "time",
    [
        pd.date_range("2000", periods=120, freq="MS"),
        pd.DatetimeIndex(pd.bdate_range("2000", periods=120).values),
        pd.date_range("2020-03-01", periods=120, freq="D", tz="Europe/Berlin"),
        pd.period_range("2000", periods=120, freq="Q"),
        [datetime.date(2000 + year, 1, 1) for year in range(120)],
        xr.date_range("2000", periods=120, freq="MS", calendar="noleap"),
        (30_000 + np.arange(120) * 0.01).astype("float32"),
    ],
)
def test_calendars_and_rounding_are_not_uneven(time):
    assert recording(time=time).breaks.detect()["break_index"].values.tolist() == [60]
