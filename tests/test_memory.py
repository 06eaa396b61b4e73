"""A call takes about the memory that it should, or is refused at once."""

import subprocess
import sys
import tracemalloc

import dask.array
import numpy as np
import pytest
import xarray as xr
from support import recording

import xbreaks
from xbreaks import _environment
from xbreaks._core.model import model_of
from xbreaks._core.settings import Settings


def noise(*shape, dims=("time", "channel")):
    return xr.DataArray(np.random.default_rng(0).standard_normal(shape), dims=dims)


def peak_of(call):
    call()  # what the first call imports and compiles takes memory too
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


DATA, WIDE = noise(1500, 10), noise(200, 100)
TOO_LARGE = {
    "detect": lambda: noise(2000, 400).breaks.detect(lags=2),
    "spectrum": lambda: WIDE.breaks.fit([100]).breaks.spectrum(),
    "lazy spectrum": lambda: WIDE.breaks.fit([50, 100]).chunk().breaks.spectrum()["pdc"].compute(),
    "impulse_response": lambda: DATA.breaks.fit([]).breaks.impulse_response(10**6),
    "forecast": lambda: DATA.breaks.fit([]).breaks.forecast(DATA, 10**8),
    "Monitor": lambda: xbreaks.Monitor(noise(7000, 20), lags=500),
    "simulate": lambda: xbreaks.simulate("paper1", n_samples=10**8),
}


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(_environment, "_memory_limit", lambda: 100e6)


@pytest.mark.parametrize("call", TOO_LARGE.values(), ids=TOO_LARGE)
def test_what_the_machine_cannot_hold_is_refused(small_machine, call):
    with pytest.raises(ValueError, match=r"needs about .*B, and this process can have 100 MB"):
        call()


@pytest.mark.parametrize("method", ["test_links", "test_changes", "states"])
def test_tests_with_too_many_lags_are_refused(small_machine, method):
    result = DATA.breaks.fit([700], lags=80, max_memory="8GB")
    with pytest.raises(ValueError, match="10 channels with lags=80 needs about"):
        getattr(result.breaks, method)(DATA)


def test_a_file_that_is_too_large_points_to_chunks(small_machine, tmp_path):
    zeros = xr.DataArray(np.broadcast_to(0.0, (10**6, 20)), dims=("time", "channel"), name="x")
    zeros.chunk().to_zarr(tmp_path / "store", consolidated=False, compute=False)
    with pytest.raises(ValueError, match="chunks='auto'"):
        xbreaks.open_recording(tmp_path / "store")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_cap_on_the_address_space_counts():
    code = (
        "import resource; from xbreaks._environment import _memory_limit;"
        "resource.setrlimit(resource.RLIMIT_AS, (2**31, -1)); print(_memory_limit())"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) < 2**31


def test_pooled_trials_stay_within_max_memory():
    trials = noise(300, 200, 8, dims=("trial", "time", "channel"))
    peak = peak_of(lambda: trials.breaks.detect(pool="trial"))
    with pytest.raises(ValueError, match="pool fewer trials"):
        trials.breaks.detect(pool="trial", max_memory=0.8 * peak)
    assert trials.breaks.detect(pool="trial", max_memory=2 * peak)["n_breaks"] == 0


def test_a_few_gaps_cost_a_structure_little_memory():
    gappy = WIDE.where(~np.eye(200, 100, dtype=bool))
    whole, with_gaps = (
        peak_of(lambda one=one: one.breaks.fit([], structure="by_source")) for one in (WIDE, gappy)
    )
    assert with_gaps < 1.5 * whole


def test_the_power_of_a_stored_study_takes_no_memory_for_pairs(tmp_path):
    stored = xbreaks.detect_to_store(
        noise(4, 100, 20, dims=("s", "time", "channel")), tmp_path / "a"
    )
    spectra = stored.breaks.spectrum()
    assert peak_of(spectra["power"].compute) < spectra["pdc"].nbytes / 4


def test_a_plot_of_two_channels_computes_no_other_pairs():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = noise(300, 200).breaks.fit([])
    peak = peak_of(lambda: result.breaks.plot_spectrum(measure="pdc", channels=[0, 1]))
    pyplot.close("all")
    assert peak < 8 * 257 * 200**2


def test_a_wide_recording_takes_about_the_memory_that_it_is_checked_against():
    data, needed = noise(800, 160), model_of(Settings()).memory((1, 800, 160))
    DATA.breaks.detect()  # loads the kernels
    assert peak_of(data.breaks.detect) < 1.3 * needed


@pytest.mark.parametrize("options", [{}, {"n_breaks": 3}, {"lags": 3}], ids=str)
def test_a_batch_whose_result_cannot_be_held_is_refused_at_once(small_machine, options, detections):
    n_subjects = 200 if options else 400
    batch = noise(60, 100).expand_dims(subject=n_subjects)
    with pytest.raises(ValueError, match=f"result of {n_subjects} recordings .* detect_to_store"):
        batch.breaks.detect(**options)
    assert not detections


def test_padding_that_cannot_be_held_is_refused(small_machine):
    batch = noise(60, 600, 80, dims=("subject", "time", "channel"))
    batch[1:] = np.nan
    breaks = xr.DataArray(np.arange(20, 600, 20), dims="breakpoint")
    with pytest.raises(ValueError, match="result of 60 recordings needs about"):
        batch.breaks.fit(breaks.chunk())  # lazy, so their number is not known beforehand


@pytest.mark.parametrize(
    "call",
    [
        lambda data: data.breaks.detect(n_breaks=2500),
        lambda data: data.breaks.detect(diagnostics=True),
        lambda data: data.breaks.penalty_path(max_breaks=5),
    ],
    ids=["n_breaks", "diagnostics", "path"],
)
def test_memory_is_not_quadratic_in_the_number_of_breaks(call):
    breaks = np.random.default_rng(0).integers(40, 100, 2500).cumsum()
    data = recording(breaks, n_samples=breaks[-1] + 50, n_channels=1)
    assert peak_of(lambda: call(data)) < 8 * 2500**2


def test_a_penalty_is_learnt_from_a_lazy_batch_group_by_group():
    first = recording([8000], n_samples=20_000, n_channels=5)
    skipped = dask.array.zeros((400, *first.shape), chunks=(1, -1, -1))
    batch = xr.DataArray(np.concatenate([first.data[None], skipped]), dims=("s", *first.dims))
    with dask.config.set(scheduler="synchronous"):
        assert peak_of(lambda: xbreaks.learn_penalty([(batch, [8000])])) < batch.nbytes / 5
    assert xbreaks.learn_penalty([(batch, [8000])]) == xbreaks.learn_penalty([(first, [8000])])
