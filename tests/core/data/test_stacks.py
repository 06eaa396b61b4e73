"""Recordings that go through the steps together get exactly the results that each gets alone."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import xbreaks
from xbreaks._core.arrays import nanquantile, ragged_arange, rank_within, unique_rows
from xbreaks._core.data.samples import Numbering
from xbreaks._core.var import models
from xbreaks._core.var.adaptive import cost_model

TIME = np.arange(240)


def varied(n_channels):
    """Recordings that differ in every way that shapes an array. Each kind comes twice."""
    rng = np.random.default_rng(n_channels)
    noise = rng.standard_normal((2, 14, len(TIME), n_channels))
    values = np.where(TIME[:, None] < 130, lfilter([1], [1, -0.7], noise, axis=2), 2 * noise)
    for own, shift in zip(values, (0, 9), strict=True):
        own[1] = rng.standard_normal(own[1].shape)
        own[2, 50 + shift : 70 + shift] = np.nan
        own[3, rng.random(len(TIME)) < 0.2, 0] = np.nan
        own[4, :, 0] = 1
        own[5] = np.nan
        own[6, 200 - shift :, 0] += 500
        own[7] += 20 * np.sin(TIME / 1.9)[:, None]
        own[8] = np.round(own[8])
        own[9, 33 + shift, 0] = 90
        own[10] += 30 * np.clip((TIME[:, None] - 70) / 12, 0, 1)
        own[11] += 5 * rng.standard_normal((len(TIME), 1))
        own[12, 10 + shift, 0] = np.inf
        own[13] += 9 * (TIME[:, None] // (20 + shift) % 2)
    return xr.DataArray(np.concatenate(values), dims=("recording", "time", "channel"))


HOLIDAY = xr.DataArray((TIME % 50 == 7) * 1.0, dims="time", name="holiday")
CALLS = {
    "default": lambda one: one.detect(diagnostics=True),
    "auto": lambda one: one.detect(lags="auto"),
    "dynamics": lambda one: one.detect(changes="dynamics", lags=2),
    "count": lambda one: one.detect(n_breaks=3, min_size=55),
    "capped": lambda one: one.detect(penalty=0.05, max_breaks=4),
    "driver": lambda one: one.detect(exog=HOLIDAY, tuning=xbreaks.Tuning(search="backward")),
    "low rank": lambda one: one.fit([55, 58, 130], structure="low_rank"),
    "path": lambda one: one.penalty_path(),
    "crowded": lambda one: one.screen(np.arange(2, 240, 2)),
    "fit": lambda one: one.fit([55, 58, 130]),
}


@pytest.mark.parametrize("n_channels", [1, 8])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_stack_changes_no_digit(call, n_channels, monkeypatch):
    data = varied(n_channels)
    monkeypatch.setattr("xbreaks._execution.groups.SHORTEST_SECONDS", 5.0)
    together = call(data.breaks)
    monkeypatch.setattr(models, "_MAX_STACK_VALUES", 0)
    xr.testing.assert_identical(together, call(data.breaks))
    assert len(np.unique(together["status"])) >= 3


def test_like_recordings_take_each_step_once(monkeypatch):
    sizes, choose = [], cost_model._choose_equations

    def counted(signals, *rest):
        sizes.append(len(signals.values))
        return choose(signals, *rest)

    monkeypatch.setattr(cost_model, "_choose_equations", counted)
    pixels = np.random.default_rng(0).standard_normal((200, 40))
    pixels[:, ::4] = np.nan
    xr.DataArray(pixels, dims=("time", "pixel")).breaks.detect(channel_dim=[])
    assert sum(sizes) == 30
    assert len(sizes) <= 3


def test_an_error_names_the_first_recording_at_fault_and_its_own_cause():
    data = varied(2).isel(recording=[0, 26, 5, 12])
    with pytest.raises(ValueError, match=r"recording=1: .* at sample 19 of channel 0"):
        data.breaks.detect(on_error="raise")


def test_neighbours_never_come_from_another_recording():
    numbering = Numbering(10, 3)
    breaks = numbering.number(np.array([0, 0, 2]), np.array([3, 7, 5]))
    splits = numbering.within(numbering.splits_of(breaks))
    assert splits.tolist() == [[0, 3, 7], [3, 7, 10], [0, 5, 10]]
    segments = numbering.within(numbering.segments_of(breaks))
    assert segments.tolist() == [[0, 3], [3, 7], [7, 10], [0, 10], [0, 5], [5, 10]]


def test_the_operations_on_uneven_runs_agree_with_numpy():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((5, 20)) < 0.3, np.nan, rng.standard_normal((5, 20)))
    np.testing.assert_allclose(nanquantile(values, 0.3), np.nanquantile(values, 0.3, axis=1))
    rows = rng.integers(3, size=(30, 3))
    unique, where = unique_rows(rows)
    np.testing.assert_array_equal(unique, np.unique(rows, axis=0))
    np.testing.assert_array_equal(unique[where], rows)
    assert ragged_arange(np.array([5, 0, 2]), np.array([2, 0, 3])).tolist() == [5, 6, 2, 3, 4]
    assert rank_within(np.array([1, 0, 1, 0]), np.array([9, 8, 7, 8])).tolist() == [1, 0, 0, 1]
