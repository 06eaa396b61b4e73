"""The results, the unfinished store and the pickled monitors of release 0.3.0 keep working."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from data.make_0_3_0 import ARCHIVE, MONITORS, calls, stream
from support import options_of, status_of

import xbreaks

each_result = pytest.mark.parametrize("name", list(calls()))
MARK = 12345.0  # an omega that no detection gives, so it stays only where nothing is done again


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    unpacked = tmp_path_factory.mktemp("made_by_0.3.0")
    shutil.unpack_archive(ARCHIVE, unpacked)
    return unpacked


@each_result
def test_a_result_opens_whole_from_netcdf_and_zarr(name, folder):
    old = xr.load_dataset(folder / f"{name}.nc")
    xr.testing.assert_identical(xr.open_zarr(folder / f"{name}.zarr").compute(), old)
    assert old.attrs["xbreaks_version"] == "0.3.0"
    data, options = calls()[name]
    new = data.breaks.detect(**options_of(old) | {"exog": options.get("exog")})
    assert set(old.coords) <= set(new.coords)
    for key, variable in old.data_vars.items():
        assert (new[key].dims, new[key].dtype.kind) == (variable.dims, variable.dtype.kind)


@each_result
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_result_works_with_todays_methods(name, suffix, folder):
    result = (xr.load_dataset if suffix == ".nc" else xr.open_zarr)(folder / f"{name}{suffix}")
    (data, options), methods = calls()[name], result.breaks
    exog, n_usable = options.get("exog"), 3 if "subject" in data.dims else 1

    def first(found):
        return found.isel(subject=0, missing_dims="ignore").compute()

    table = methods.summary()
    assert table["break_index"].tolist() == [40, 80] * n_usable
    assert table["break_time"].tolist() == data.indexes["time"][[40, 80]].tolist() * n_usable
    expected = np.load(folder / f"{name}_residuals.npy")
    np.testing.assert_allclose(methods.residuals(data, exog=exog), expected, atol=1e-9)
    np.testing.assert_array_equal(first(methods.labels(data)), np.arange(120) // 40)
    assert first(methods.states(data, exog=exog)).values.tolist() == [0, 1, 0]
    assert first(methods.test_changes(data, exog=exog))["p_value"].count() == 2 * 4
    assert first(methods.spectrum([0.1]))["power"].count() == 3 * 2
    assert first(data.breaks.fit(result, exog=exog))["break_index"].values.tolist() == [40, 80]


@pytest.fixture
def unfinished(folder, tmp_path):
    """Its first recording is not begun, its second half written, and its third done and marked."""
    store = shutil.copytree(folder / "unfinished.zarr", tmp_path / "unfinished.zarr")
    zarr.open_array(store / "omega")[1:3] = MARK
    assert status_of(xr.open_zarr(store)) == ["pending", "pending", "ok", "no_usable_channel"]
    return store


def check_finished(store, before):
    result = xr.open_zarr(store).compute()
    assert status_of(result) == ["ok", "ok", "ok", "no_usable_channel"]
    assert result["break_index"].values[:3].tolist() == [[40, 80, -1]] * 3
    assert (result["omega"] == MARK).values.tolist() == [False, False, True, False]
    xr.testing.assert_equal(result.isel(subject=[2, 3]), before.isel(subject=[2, 3]))
    return result


@pytest.mark.filterwarnings(r"ignore:.*begun by xbreaks 0.3.0, and (?!0.3.0 )")
def test_the_installed_version_finishes_the_store(unfinished):
    before = xr.open_zarr(unfinished).compute()
    xbreaks.detect_to_store(calls()["batch"][0], unfinished, max_breaks=3)
    resumed_by = check_finished(unfinished, before).attrs.get("xbreaks_resumed_by")
    assert resumed_by == (None if xbreaks.__version__ == "0.3.0" else xbreaks.__version__)


@pytest.mark.filterwarnings(r"ignore:.*begun by xbreaks 0.3.0", "ignore:Consolidated metadata")
def test_a_users_array_with_the_name_of_a_later_variable_is_kept(unfinished):
    own = xr.DataArray(np.arange(4.0), dims="subject", name="break_magnitude")
    attrs = xr.open_zarr(unfinished).attrs
    own.to_dataset().assign_attrs(attrs).to_zarr(unfinished, mode="a")
    data = calls()["batch"][0]
    result = xbreaks.detect_to_store(data, unfinished, max_breaks=3)
    np.testing.assert_array_equal(result["break_magnitude"], own)
    with pytest.raises(FileExistsError, match="holds 'break_magnitude'"):
        xbreaks.detect_to_store(data, unfinished, overwrite=True)


def test_a_later_version_finishes_the_store_with_a_warning(unfinished, tmp_path):
    # The script's folder is first on its path, so this is taken for the installed version.
    metadata = tmp_path / "xbreaks-9.0.0.dist-info" / "METADATA"
    metadata.parent.mkdir()
    metadata.write_text("Metadata-Version: 2.1\nName: xbreaks\nVersion: 9.0.0\n")
    script = tmp_path / "resume.py"
    script.write_text(
        f"import sys; sys.path.append({str(Path(__file__).parents[1])!r})\n"
        "import xbreaks; from data.make_0_3_0 import calls\n"
        "xbreaks.detect_to_store(calls()['batch'][0], sys.argv[1], max_breaks=3)\n"
    )
    before = xr.open_zarr(unfinished).compute()
    done = subprocess.run([sys.executable, script, unfinished], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "begun by xbreaks 0.3.0, and 9.0.0 may" in done.stderr
    result = check_finished(unfinished, before)
    assert result.attrs == before.attrs | {"xbreaks_resumed_by": "9.0.0"}


def test_the_store_refuses_other_values_of_a_finished_recording(unfinished):
    data = calls()["batch"][0]
    data[2, 57, 1] += 1
    with pytest.raises(ValueError, match=r"other .*values"):
        xbreaks.detect_to_store(data, unfinished, max_breaks=3)


@pytest.mark.parametrize("name", list(MONITORS))
@pytest.mark.parametrize("is_pickled_again", [False, True])
def test_a_monitor_goes_on_to_the_alarms_that_0_3_0_gave(name, is_pickled_again, folder):
    pytest.importorskip("pyarrow")
    kind, seen, _ = MONITORS[name]
    monitor = pickle.loads((folder / f"{name}.pickle").read_bytes())
    if is_pickled_again:
        monitor = pickle.loads(pickle.dumps(monitor))
    assert isinstance(monitor, xbreaks.Monitor)
    assert monitor.n_samples == seen
    assert (monitor.is_learning, monitor.is_departed) == (name == "learning", name == "departed")
    expected = pd.read_csv(folder / f"{name}_alarms.csv", parse_dates=["alarm_time", "break_time"])
    alarms = monitor.update(stream(kind)[seen:])
    pd.testing.assert_frame_equal(alarms[expected.columns], expected, rtol=1e-7, atol=0)
