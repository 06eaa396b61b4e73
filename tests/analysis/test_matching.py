"""Data and results that do not belong together, or do but are in another order."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

TAKING_DATA = {
    "labels": lambda result, data: result.breaks.labels(data),
    "residuals": lambda result, data: result.breaks.residuals(data),
    "forecast": lambda result, data: result.breaks.forecast(data, 2),
    "plot": lambda result, data: result.breaks.plot(data),
    "test_links": lambda result, data: result.breaks.test_links(data),
    "test_changes": lambda result, data: result.breaks.test_changes(data),
    "states": lambda result, data: result.breaks.states(data),
}
STAGES = {
    "fit": lambda result, data: data.breaks.fit(result),
    "screen": lambda result, data: data.breaks.screen(result),
}
EVERY = TAKING_DATA | STAGES


@pytest.mark.parametrize("method", [name for name in TAKING_DATA if name != "plot"])
def test_a_part_of_the_recording_is_refused_where_it_is_no_zoom(result, data, method):
    with pytest.raises(ValueError, match="299 samples, but the result came from 300"):
        TAKING_DATA[method](result, data.diff("time"))


@pytest.mark.parametrize("method", TAKING_DATA)
@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda data: data.pad(time=(0, 1)), ValueError, "301 samples"),
        (lambda data: data.rename(time="t"), ValueError, "no dimension 'time'"),
        (lambda data: data.assign_coords(time=data["time"] + 1), ValueError, "at time 1.0 in data"),
        (
            lambda data: data.assign_coords(time=pd.date_range("2020", periods=300)),
            ValueError,
            "at time 2020-01-01",
        ),
        (lambda data: data.values, TypeError, "DataArray or Dataset, not ndarray"),
    ],
)
def test_data_on_another_time_axis_is_refused(result, data, method, spoil, error, message):
    with pytest.raises(error, match=message):
        TAKING_DATA[method](result, spoil(data))


@pytest.mark.parametrize("method", ["residuals", "forecast"])
class TestMethodsThatApplyTheModel:
    def test_channels_are_matched_by_label(self, result, data, method):
        order = {"channel": list("cadb")}
        expected = TAKING_DATA[method](result, data).sel(order).T
        xr.testing.assert_allclose(TAKING_DATA[method](result, data.sel(order).T), expected)

    @pytest.mark.parametrize(
        ("channels", "message"),
        [("abc", "lacks the result's channel.* 'd'"), ("abcde", "no channel 'e'")],
    )
    def test_other_channels_are_refused(self, result, data, method, channels, message):
        with pytest.raises(ValueError, match=message):
            TAKING_DATA[method](result, data.reindex(channel=list(channels)))

    def test_an_unnamed_recording_is_not_taken_for_a_whole_study(self, study_result, data, method):
        with pytest.raises(ValueError, match=r"result.isel\(subject=0\)"):
            TAKING_DATA[method](study_result, data)

    def test_a_study_is_not_taken_for_an_unnamed_recording(self, result, study, method):
        with pytest.raises(ValueError, match=r"data.isel\(subject=0\)"):
            TAKING_DATA[method](result, study)


@pytest.mark.parametrize("method", ["labels", "residuals", "forecast"])
class TestRecordingsOfAStudy:
    @pytest.mark.parametrize("subjects", [["short", "whole"], "short"])
    def test_are_matched_by_label(self, study_result, study, method, subjects):
        found = TAKING_DATA[method](study_result, study.sel(subject=subjects))
        expected = TAKING_DATA[method](study_result, study).sel(subject=subjects)
        np.testing.assert_allclose(found, expected)
        np.testing.assert_array_equal(found["subject"], subjects)

    def test_must_be_in_the_result(self, study_result, study, method):
        with pytest.raises(ValueError, match="no 'subject' label 'empty'"):
            TAKING_DATA[method](study_result.isel(subject=[0, 1]), study)

    def test_must_be_as_many_if_unlabelled(self, study_result, study, method):
        with pytest.raises(ValueError, match="3 recordings along 'subject', and data has 2"):
            TAKING_DATA[method](study_result, study.drop_vars("subject")[:2])


@pytest.fixture(scope="module")
def stacked(data):
    """Four recordings along a MultiIndex, each with its own break, and their result."""
    grid = xr.concat([data * scale for scale in (1, 2, 3, 4)], "all")
    grid = (
        grid.coarsen(all=2)
        .construct(all=("site", "run"))
        .assign_coords(site=["x", "y"], run=[1, 2])
    )
    study = grid.stack(recording=["site", "run"])
    breaks = xr.DataArray([148, 149, 150, 151], dims="recording")
    return study, study.breaks.fit(breaks, lags=2)


@pytest.mark.parametrize("method", EVERY)
class TestEveryMethod:
    def test_refuses_another_recording_of_the_study(self, study_result, study, method):
        with pytest.raises(ValueError, match="for subject=whole, but data is for subject=short"):
            EVERY[method](study_result.sel(subject="whole"), study.sel(subject="short"))

    @pytest.mark.parametrize("others", [[1], [1, 2]])
    def test_refuses_a_study_without_the_recording(self, study_result, study, method, others):
        with pytest.raises(ValueError, match="for subject=whole, but data is for subject=short"):
            EVERY[method](study_result.sel(subject="whole"), study[others])

    def test_refuses_a_shifted_window(self, data, method):
        with pytest.raises(ValueError, match=r"at time 2.0 in data, but at 0.0 in the result"):
            EVERY[method](data[:280].breaks.fit([150]), data[20:])

    def test_refuses_another_stacked_recording(self, stacked, method):
        study, result = stacked
        with pytest.raises(ValueError, match="for run=1, but data is for run=2"):
            EVERY[method](result.isel(recording=0), study.isel(recording=1))
        with pytest.raises(ValueError, match=r"no 'site', 'run' label \('y', 2\)"):
            EVERY[method](result.isel(recording=[0, 1, 2]), study.isel(recording=[1, 2, 3]))


@pytest.mark.parametrize("method", [name for name in EVERY if name != "plot"])
@pytest.mark.parametrize("order", [[3, 1, 0, 2], [2, 0], 2])
def test_stacked_recordings_are_matched_by_their_levels(stacked, method, order):
    study, result = stacked
    part = study.isel(recording=order)
    found = EVERY[method](result, part)
    xr.testing.assert_equal(found, EVERY[method](result.isel(recording=order), part))


def test_breaks_follow_their_recordings(stacked):
    study, result = stacked
    backwards = study.isel(recording=slice(None, None, -1))
    for given in (
        {"breaks": result},
        {"breaks": result["break_index"]},
        {"at": result["break_time"]},
    ):
        found = backwards.breaks.fit(**given)["break_index"]
        assert found.values.ravel().tolist() == [151, 150, 149, 148]
    one = study.isel(recording=2)
    xr.testing.assert_equal(
        result.isel(recording=2).breaks.residuals(study), result.breaks.residuals(one)
    )


def test_a_screening_and_a_lazy_result_refuse_a_shifted_window(data):
    screened = data[:280].breaks.screen([150], lags=2, n_breaks=1)
    with pytest.raises(ValueError, match=r"in the result.*at="):
        data[20:].breaks.fit(screened)
    lazy = data[20:].chunk().breaks.fit(data[:280].chunk().breaks.fit([150]))
    with pytest.raises(ValueError, match="in the result"):
        lazy.compute()


def test_breaks_can_be_taken_elsewhere_on_purpose(study_result, study):
    whole, other = study_result.sel(subject="whole"), study[0].assign_coords(subject="other")
    for breaks in (whole["break_index"], whole.drop_vars("subject")):
        assert other.breaks.fit(breaks)["break_index"].values.tolist() == [150]


def test_one_channels_breaks_serve_for_another_but_not_its_model(data):
    result, other = data.sel(channel="a").breaks.fit([150]), data.sel(channel="b")
    assert result.breaks.labels(other).sum() == other.breaks.fit(result)["break_index"] == 150
    with pytest.raises(ValueError, match="for channel=a, but data is for channel=b"):
        result.breaks.residuals(other)


@pytest.mark.parametrize("channels", [[1.0, np.nan, 2.0, 3.0], list("aacd")])
def test_missing_or_repeated_channel_labels_match_in_their_own_order(result, data, channels):
    odd = data.assign_coords(channel=channels)
    residuals = odd.breaks.fit([150], lags=2).breaks.residuals(odd)
    np.testing.assert_allclose(residuals, result.breaks.residuals(data))


def test_a_selected_result_finds_its_recording_in_the_study(study_result, study):
    methods = study_result.sel(subject="short").breaks
    expected = methods.residuals(study.sel(subject="short"))
    xr.testing.assert_identical(methods.residuals(study), expected)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda result: result.drop_attrs(), "not an xbreaks result"),
        (lambda result: result.assign_attrs(xbreaks_format=3), "Upgrade"),
        (lambda result: result.drop_vars("coefficients"), "no 'coefficients'"),
        (lambda result: result.isel(segment=0), "lost its dimension 'segment'"),
        (lambda result: result.sel(target=["a", "b"]), "same channels"),
    ],
)
def test_a_damaged_result_is_refused(result, spoil, message):
    with pytest.raises(ValueError, match=message):
        spoil(result).breaks.network()
