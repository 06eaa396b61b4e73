"""The storage promise: files of format 1, written once and kept, stay readable."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from data.make_format_1 import study
from data.make_monitor import SEEN, stream
from support import options_of, status_of

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    unpacked = tmp_path_factory.mktemp("format_1")
    shutil.unpack_archive(DATA / "format_1_zarr.zip", unpacked)
    kinds = ("single", "batch")
    netcdf = {f"{kind}.nc": xr.load_dataset(DATA / f"format_1_{kind}.nc") for kind in kinds}
    return netcdf | {f"{kind}.zarr": xr.open_zarr(unpacked / f"{kind}.zarr") for kind in kinds}


@pytest.mark.parametrize("name", ["single.nc", "single.zarr", "batch.nc", "batch.zarr"])
def test_a_stored_recording_works_with_todays_methods(name, stored):
    result = stored[name].sel(subject="two") if "batch" in name else stored[name]
    result, data = result.compute(), study().sel(subject="two")
    table = result.breaks.summary()
    assert table["break_index"].tolist() == [40, 80]
    assert table["break_time"].tolist() == data.indexes["time"][[40, 80]].tolist()
    np.testing.assert_array_equal(result.breaks.labels(data), np.arange(120) // 40)
    assert result.breaks.residuals(data)[85:].std() == pytest.approx(1, abs=0.2)
    assert data.breaks.fit(result)["break_index"].values.tolist() == [40, 80]


@pytest.mark.parametrize("name", ["single.nc", "single.zarr", "batch.nc", "batch.zarr"])
def test_later_methods_work_on_a_stored_result(name, stored):
    methods, data = stored[name].breaks, study() if "batch" in name else study()[0]

    def first(found):
        return found.isel(subject=0, missing_dims="ignore").compute()

    assert first(methods.test_links(data))["p_value"].count() == 3 * 4
    assert first(methods.test_changes(data))["p_value"].count() == 2 * 4
    assert first(methods.states(data)).values[:3].tolist() == [0, 1, 0]
    assert first(methods.spectrum([0.5]))["power"].count() == 3 * 2
    assert first(methods.impulse_response(2))["variance_share"].count() == 3 * 4
    assert methods.masked()["n_breaks"].min() >= 0


@pytest.mark.parametrize("name", ["batch.nc", "batch.zarr"])
def test_a_stored_batch_keeps_its_statuses_and_padding(name, stored):
    result = stored[name]
    assert status_of(result) == ["ok", "ok", "no_usable_channel"]
    assert result["n_breaks"].values.tolist() == [2, 0, -1]
    assert result["break_time"][1:].isnull().all()
    assert len(result.breaks.summary()) == 2


def test_todays_results_have_everything_that_format_1_had(stored):
    old = stored["single.nc"]
    new = study()[0].breaks.detect(**options_of(old))
    for name, variable in old.data_vars.items():
        assert (new[name].dims, new[name].dtype.kind) == (variable.dims, variable.dtype.kind)
    meanings = old["status"].attrs["flag_meanings"]
    assert new["status"].attrs["flag_meanings"].startswith(meanings)


def test_a_monitor_that_0_2_0_pickled_goes_on():
    pytest.importorskip("pyarrow")
    monitor = pickle.loads((DATA / "monitor_0.2.0.pickle").read_bytes())
    alarms = monitor.update(stream()[SEEN:])
    assert alarms["break_index"].tolist() == [800, 1600]
    assert alarms["top_channel"].tolist() == ["b", "c"]
