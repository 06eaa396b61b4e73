"""Each method answers, warns and refuses alike, however its result is held."""

import inspect
import warnings

import dask
import mne
import numpy as np
import pandas as pd
import pytest
import support
import xarray as xr
from matplotlib.figure import Figure

import xbreaks

STUDY = support.study(time=pd.date_range("2020", periods=120, freq="s")).isel(subject=[2, 1, 0])
STUDY = STUDY.assign_coords(lon=("subject", [1, 2, 4.0]), lat=("subject", [3, 1, 2.0]))
RAW = mne.io.RawArray(np.zeros((1, 120)), mne.create_info(1, 1.0), verbose="error")

# By method, and then by what the call is to show. Each takes `result.breaks` and the data.
CALLS = {
    "summary": lambda on, data: on.summary(),
    "masked": lambda on, data: on.masked(),
    "labels": lambda on, data: on.labels(data, renumber=False),
    "labels of other times": lambda on, data: on.labels(data.assign_coords(time=np.arange(120))),
    "labels for too few states": lambda on, data: on.labels(data, states=[0, 1]),
    "labels for too many states": lambda on, data: on.labels(data, states=[0, 1, 0, 1]),
    "to_annotations": lambda on, data: on.to_annotations(RAW).onset,
    "network": lambda on, data: on.network(self_loops=True),
    "to_networkx": lambda on, data: sorted(on.to_networkx(-1).nodes),
    "to_networkx of no segment": lambda on, data: on.to_networkx(3),
    "test_links": lambda on, data: on.test_links(data),
    "test_links across": lambda on, data: on.test_links(data, across="subject"),
    "test_changes": lambda on, data: on.test_changes(data, between=(0, -1)),
    "bootstrap": lambda on, data: on.bootstrap(data, n_draws=2),
    "states": lambda on, data: on.states(data),
    "states too many": lambda on, data: on.states(data, n_states=4),
    "states of other data": lambda on, data: on.states(100 * data),
    "spectrum": lambda on, data: on.spectrum([0.1]),
    "impulse_response": lambda on, data: on.impulse_response(2),
    "classify": lambda on, data: on.classify(data, states=[0, 1, 0]),
    "classify by too few states": lambda on, data: on.classify(data, states=[0, 1]),
    "classify at another rate": lambda on, data: on.classify(data[..., ::2, :]),
    "residuals": lambda on, data: on.residuals(data),
    "residuals at another rate": lambda on, data: on.residuals(data[..., ::2, :], segment=-1),
    "components": lambda on, data: on.components(data),
    "test_terms": lambda on, data: on.test_terms(data),
    "forecast": lambda on, data: on.forecast(data, 2),
    "forecast_interval": lambda on, data: on.forecast_interval(data, 2),
    "plot": lambda on, data: on.plot(data, states=True),
    "plot_path": lambda on, data: on.plot_path(data),
    "plot_map": lambda on, data: on.plot_map("break_time", x="lon", y="lat"),
    "plot_diagnostics": lambda on, data: on.plot_diagnostics(),
    "plot_coefficients": lambda on, data: on.plot_coefficients(),
    "plot_network": lambda on, data: on.plot_network(),
    "plot_changes": lambda on, data: on.plot_changes(data),
    "plot_spectrum": lambda on, data: on.plot_spectrum(),
}


def test_no_method_is_left_out():
    methods = {
        name for name, _ in inspect.getmembers(type(xr.Dataset().breaks), inspect.isfunction)
    }
    stages = set(dir(STUDY.breaks))
    assert {name for name in methods - stages if name[0] != "_"} == {
        name.split()[0] for name in CALLS
    }


@pytest.fixture(scope="module", params=["one", "batch"])
def held(request, tmp_path_factory):
    """The data, its result in memory, and that result in each other form."""
    data, folder = STUDY[0] if request.param == "one" else STUDY, tmp_path_factory.mktemp("held")
    result = data.breaks.detect()
    result.to_netcdf(folder / "a.nc")
    lazy = data.chunk().breaks.detect(max_breaks=4)
    stored = xbreaks.detect_to_store(data, folder / "a.zarr", max_breaks=4)
    with xr.open_dataset(folder / "a.nc") as opened:
        yield data, result, {"lazy": lazy, "zarr": stored, "netCDF": opened}


def outcome(call, result, data):
    """What a call returns or raises, and the first words of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            [found] = dask.compute(call(result.breaks, data), traverse=False)
        except (ValueError, TypeError) as error:
            found = type(error), str(error).split()[:4]
    first = np.ravel(found)[0] if isinstance(found, np.ndarray) and found.size else found
    figure = getattr(first, "figure", None)
    if isinstance(figure, Figure):
        figure.set_dpi(30)
        figure.canvas.draw()
        found = np.array(figure.canvas.buffer_rgba())
    return found, {tuple(str(one.message).split()[:6]) for one in caught}


@pytest.mark.parametrize("name", CALLS)
def test_a_stored_or_lazy_result_behaves_as_it_does_in_memory(held, name):
    data, result, others = held
    expected, expected_warnings = outcome(CALLS[name], result, data)
    for other in others.values():
        found, found_warnings = outcome(CALLS[name], other, data)
        assert found_warnings == expected_warnings
        if isinstance(expected, pd.DataFrame):
            pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_like=True)
        elif isinstance(expected, xr.Dataset | xr.DataArray):
            unpadded = found.isel({dim: slice(size) for dim, size in expected.sizes.items()})
            xr.testing.assert_allclose(unpadded, expected)
        else:
            np.testing.assert_equal(found, expected)


@pytest.fixture(scope="module")
def unfinished(tmp_path_factory):
    result = STUDY.breaks.detect()
    result["status"][1] = 7
    store = tmp_path_factory.mktemp("unfinished") / "a.zarr"
    result.chunk(subject=1).to_zarr(store)
    return xr.open_zarr(store)


OF_BATCHES = (
    *("summary", "masked", "labels", "network", "test_links", "test_changes", "bootstrap"),
    *("states", "spectrum", "impulse_response", "classify", "residuals", "forecast"),
    *("forecast_interval", "plot_map"),
)


@pytest.mark.parametrize("name", OF_BATCHES)
def test_an_unfinished_store_says_so(unfinished, name):
    for result in unfinished, unfinished.compute():
        _, said = outcome(CALLS[name], result, STUDY)
        assert ("This", "result", "is", "unfinished,", "so", "the") in said
