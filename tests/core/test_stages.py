import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same_but_for_padding, options_of, recording, status_of, study

import xbreaks
from xbreaks import Tuning


def chained(data, **options):
    return data.breaks.fit(data.breaks.screen(data.breaks.candidates(**options)))


def breaks_of(result):
    return result["break_index"].values.tolist()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "paper", "diagnostics": True},
        {"lags": "auto", "diagnostics": True},
        {"max_breaks": 1, "changes": "dynamics"},
        {"n_breaks": 3, "min_size": 20, "seed": 3},
        {"tuning": Tuning(search="backward", standardize=False), "penalty": 2},
    ],
    ids=str,
)
def test_the_chain_gives_what_detect_gives(options):
    data = xbreaks.simulate("paper1")["data"][:, :6]
    xr.testing.assert_identical(chained(data, **options), data.breaks.detect(**options))


@pytest.mark.usefixtures("one_recording_per_task")
def test_the_chain_takes_batches_and_keeps_skipping_a_bad_recording():
    data = study().rename(time="t", channel="sensor")
    data[1] = np.nan
    options = {"dim": "t", "channel_dim": "sensor", "diagnostics": True, "lags": "auto"}
    expected = data.breaks.detect(**options)
    assert status_of(expected) == ["ok", "no_usable_channel", "ok"]
    xr.testing.assert_identical(chained(data, **options), expected)
    lazy = data.chunk(t=50)
    xr.testing.assert_identical(chained(lazy, **options), lazy.breaks.detect(**options))
    assert_same_but_for_padding(chained(lazy, **options), expected)


def test_a_stage_can_start_from_a_stored_one(tmp_path):
    data = study()
    data.breaks.screen(data.breaks.candidates()).to_netcdf(tmp_path / "screened.nc")
    with xr.open_dataset(tmp_path / "screened.nc", chunks={}) as screened:
        xr.testing.assert_identical(data.breaks.fit(screened), data.breaks.detect())


def test_a_passed_option_beats_an_inherited_one():
    data = recording((40, 80))
    candidates = data.breaks.candidates(lags=2, max_breaks=1)
    assert status_of(data.breaks.screen(candidates)) == "capped"
    screened = data.breaks.screen(candidates, max_breaks=None)
    assert (breaks_of(screened), options_of(screened)["lags"]) == ([40, 80], 2)
    assert data.breaks.fit(screened, lags=1).sizes["lag"] == 1


def test_plain_positions_leave_the_earlier_stages_values_missing():
    data = recording()
    screened = data.breaks.screen([90, 60, 30, 60])
    assert breaks_of(screened) == [60]
    assert screened["lambda1"].isnull()
    fitted, detected = data.breaks.fit([60]), data.breaks.detect()
    assert set(fitted) == set(detected)
    assert (
        fitted[["break_score", "break_contribution", "omega"]].isnull().all().to_dataarray().all()
    )
    xr.testing.assert_equal(fitted["coefficients"], detected["coefficients"])


@pytest.mark.parametrize(
    ("breaks", "expected"),
    [([], []), (60, [60]), ((80, 40), [40, 80]), ({80, 40}, [40, 80]), (np.uint8([50]), [50])],
)
def test_fit_takes_positions_in_any_container(breaks, expected):
    assert breaks_of(recording().breaks.fit(breaks)) == expected


@pytest.mark.parametrize("selection", [[1], 1, [1, 0]])
def test_selected_breaks_keep_their_scores(selection):
    data = recording((40, 80))
    result = data.breaks.detect()
    refitted = data.breaks.fit(result.isel(breakpoint=selection))
    names = ["break_index", "break_score", "break_contribution"]
    kept = result[names].isel(breakpoint=np.sort(np.atleast_1d(selection)))
    xr.testing.assert_equal(refitted[names], kept)


def test_breaks_found_on_some_channels_can_be_fitted_on_all():
    data = recording(n_channels=3)
    result = data.breaks.fit(data[:, :2].breaks.detect())
    assert (breaks_of(result), result.sizes["target"]) == ([60], 3)
    assert result["break_contribution"].isnull().all()


@pytest.mark.parametrize("lazy", [False, True])
def test_a_batch_takes_shared_breaks_or_each_recordings_own(lazy):
    data = study().chunk() if lazy else study()
    assert breaks_of(data.breaks.fit([50])) == [[50]] * 3
    assert breaks_of(data.breaks.fit(recording().breaks.detect())) == [[60]] * 3
    own = xr.DataArray([[30, -1, 50], [70, -1, -1]], dims=("event", "subject"))
    assert breaks_of(data.breaks.fit(own)) == [[30, 70], [-1, -1], [50, -1]]
    onset = xr.DataArray([30.0, np.nan, 49.5], dims="subject")
    assert breaks_of(data.breaks.fit(at=onset)) == [[30], [-1], [50]]


BERLIN = pd.date_range("2020-01-01", periods=120, freq="h", tz="Europe/Berlin")
DAYS = pd.date_range("2020-01-01", periods=120, unit="s")
NO_LEAP = xr.date_range("2020-01-01", periods=120, calendar="noleap")
ELAPSED = pd.timedelta_range(0, periods=120, freq="100ms")


@pytest.mark.parametrize(
    ("time", "at", "position"),
    [
        (None, 60, 60),
        (np.arange(1900, 2020), [1949.5], 50),
        (np.arange(120) * 0.1, 4.3 + 1e-12, 43),
        ((np.arange(120) * 0.1).astype("float32"), 4.1, 41),
        (DAYS, "2020-03", 60),
        (DAYS, ["2020-02-29 00:00:00.5"], 60),
        (DAYS, datetime.date(2020, 3, 1), 60),
        (DAYS, np.datetime64("2020-02-29T00:00:00.001"), 60),
        (BERLIN, "2020-01-03", 48),
        (BERLIN, datetime.datetime(2020, 1, 3), 48),
        (BERLIN, pd.DatetimeIndex(["2020-01-03"]), 48),
        (BERLIN, BERLIN[[48]], 48),
        (BERLIN, "2020-01-03T00:00Z", 49),
        (BERLIN, np.datetime64("2020-01-03"), 49),
        (NO_LEAP, "2020-03-01", 59),
        (NO_LEAP, NO_LEAP[70], 70),
        (ELAPSED, "5.95s", 60),
        (ELAPSED, datetime.timedelta(seconds=6), 60),
    ],
)
def test_a_segment_starts_with_the_first_sample_at_or_after_the_label(time, at, position):
    assert breaks_of(recording(time=time).breaks.fit(at=at)) == [position]


@pytest.mark.parametrize("time", [None, np.arange(120) - 61, DAYS, BERLIN, NO_LEAP, ELAPSED])
def test_the_break_times_of_a_result_lead_back_to_its_breaks(time):
    data = study(time=time)
    result = data.breaks.detect()
    assert breaks_of(data.breaks.fit(at=result["break_time"])) == breaks_of(result)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "either"),
        ({"breaks": [60], "at": ["2020-03"]}, TypeError, "either"),
        ({"breaks": [0]}, ValueError, "from 1 to 119"),
        ({"breaks": [60, 120]}, ValueError, "cannot be 120"),
        ({"breaks": [-1]}, ValueError, "cannot be -1"),
        ({"breaks": [60, 60]}, ValueError, "Two breaks"),
        ({"breaks": [6.5]}, TypeError, r"fit\(at="),
        ({"breaks": ["2020-03"]}, TypeError, r"fit\(at="),
        ({"breaks": [True]}, TypeError, "integer positions"),
        ({"breaks": [[30], [60]]}, ValueError, "flat list"),
        ({"at": [60]}, TypeError, "Positions go in the first argument"),
        ({"at": "springtime"}, TypeError, "takes labels like"),
        ({"at": "2020-03-01T00:00Z"}, TypeError, "takes labels like"),
        ({"at": "2020-01-01"}, ValueError, "not inside the recording"),
        ({"at": "2021"}, ValueError, "not inside the recording"),
        ({"at": [pd.NaT]}, ValueError, "missing label"),
        ({"at": ["2020-03-01 01:00", "2020-03-01 02:00"]}, ValueError, "Two breaks"),
    ],
)
def test_fit_refuses_breaks_that_make_no_sense(arguments, error, message):
    with pytest.raises(error, match=message):
        recording(time=DAYS).breaks.fit(**arguments)


def test_a_result_of_other_data_is_refused():
    data = study()
    result = data.breaks.detect()
    with pytest.raises(ValueError, match=r"120 samples and this input has 60.*at="):
        data[:, ::2].breaks.fit(result)
    with pytest.raises(ValueError, match="no 'subject' label 's2'"):
        data.breaks.fit(result.isel(subject=[0, 1]))
    with pytest.raises(ValueError, match="Select the same recordings"):
        data[0].drop_vars("subject").breaks.fit(result)
    with pytest.raises(ValueError, match="Select the same recordings"):
        data[0].drop_vars("subject").breaks.fit(result.isel(breakpoint=0))
    with pytest.raises(ValueError, match="Screen its candidates first"):
        data.breaks.fit(data.breaks.candidates())
