"""overwrite=True never deletes what the input comes from."""

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
import zarr
from support import status_of, study

import xbreaks


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_refused(data, store, folder, reason, **options):
    before = snapshot(folder)
    with pytest.raises(FileExistsError, match=reason):
        xbreaks.detect_to_store(data, store, overwrite=True, **options)
    assert snapshot(folder) == before


@pytest.fixture
def raw(tmp_path):
    study().drop_vars(["subject", "channel"]).to_zarr(tmp_path / "raw data.zarr")
    return tmp_path / "raw data.zarr"


def doubled(data):
    """Longer than what it is read from, so that no comparison of lengths can tell."""
    return xr.concat([data, data], "time").diff("time")


def through_a_link(raw):
    raw.with_name("link").symlink_to(raw)
    return doubled(xr.open_zarr(raw.with_name("link"))["signal"])


def as_study(values):
    return xr.DataArray(values, dims=("subject", "time", "channel"))


READERS = {
    "differenced": lambda raw: xr.open_zarr(raw)["signal"].diff("time"),
    "renamed": lambda raw: doubled(xr.open_zarr(raw).rename(signal="x", subject="who")),
    "without dask": lambda raw: xr.open_zarr(raw, chunks=None)["signal"][:, 5:],
    "linked": through_a_link,
    "by URL": lambda raw: doubled(xr.open_zarr(f"file://{raw}")["signal"]),
    "by dask": lambda raw: doubled(as_study(dask.array.from_zarr(str(raw), "signal"))),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_the_store_that_the_input_reads_is_kept(read, raw):
    assert_refused(read(raw), raw, raw.parent, "is read from it")


def test_however_the_store_is_named(raw, monkeypatch):
    monkeypatch.chdir(raw.parent)
    data = through_a_link(raw)
    for name in (raw.name, "link", raw.as_uri(), zarr.storage.LocalStore(raw)):
        assert_refused(data, name, raw.parent, "is read from it")


def test_stores_that_are_no_folders_are_kept_too(tmp_path):
    for store in (f"memory://{tmp_path.name}", zarr.storage.MemoryStore()):
        study().drop_vars(["subject", "channel"]).to_zarr(store)
        assert_refused(doubled(xr.open_zarr(store)["signal"]), store, tmp_path, "is read from it")
        np.testing.assert_array_equal(xr.open_zarr(store)["signal"], study())


def test_in_doubt_it_is_kept(raw, monkeypatch):
    def load():
        import os

        return xr.open_zarr(os.environ["RECORDINGS"])["signal"].values

    monkeypatch.setenv("RECORDINGS", str(raw))
    hidden = as_study(dask.array.from_delayed(dask.delayed(load)(), (3, 120, 2), float))
    assert_refused(doubled(hidden), raw, raw.parent, "may be read from")
    assert_refused(hidden.compute().diff("time"), raw, raw.parent, "may have come from it")


def test_a_result_is_kept_if_the_input_is_in_it(tmp_path):
    store = tmp_path / "breaks.zarr"
    data = study()
    result = xbreaks.detect_to_store(data, store)
    assert_refused(data - result["n_breaks"], store, tmp_path, "is read from it")
    data.drop_vars(["subject", "channel"]).rename(subject="who").to_zarr(store, mode="a")
    assert_refused(data.diff("time"), store, tmp_path, "may have come from it")


def test_other_stores_are_still_replaced_when_the_input_is_lazy(raw):
    data, store = xr.open_zarr(raw)["signal"].diff("time"), raw / "breaks"
    xr.Dataset({"old": ("x", [1, 2])}).to_zarr(store)
    assert "old" not in xbreaks.detect_to_store(data, store, overwrite=True)
    own_code = data.copy(data=data.data.map_blocks(lambda block: block))
    assert status_of(xbreaks.detect_to_store(own_code, store, overwrite=True)) == ["ok"] * 3
