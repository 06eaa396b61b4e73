"""A call deletes the keys of its own store and no others, in a folder, in memory and on S3."""

import itertools
import logging
import os
import uuid

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from support import status_of, study

import xbreaks
from xbreaks._store.keys import Keys

DATA = study([(60,), ()])
# Without a search, since these tests are about the files.
EMPTY = DATA * np.nan


@pytest.fixture(scope="module")
def s3_options():
    server_module = pytest.importorskip("moto.server")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = server_module.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("NO_PROXY", "127.0.0.1")
        server.start()
        url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        yield {"endpoint_url": url, "key": "test", "secret": "test"}
    server.stop()


class Place:
    """An empty folder or bucket, which the tests look at through fsspec."""

    def __init__(self, protocol, root, options):
        self.protocol, self.root, self.options = protocol, root, options
        self.fs = fsspec.filesystem(protocol, skip_instance_cache=True, **options)
        self.fs.makedirs(root, exist_ok=True)

    def store(self, name):
        url = f"{self.protocol}://{self.root}/{name}".removesuffix("/")
        if self.protocol == "file":
            return url.removeprefix("file://")
        return zarr.storage.FsspecStore.from_url(url, self.options) if self.options else url

    def write(self, name):
        if self.protocol == "file":
            self.fs.makedirs(f"{self.root}/{name}".rpartition("/")[0], exist_ok=True)
        self.fs.pipe_file(f"{self.root}/{name}", b"keep")

    def files(self):
        self.fs.invalidate_cache()
        return {path[len(self.root) + 1 :] for path in self.fs.find(self.root)}


@pytest.fixture
def bucket(s3_options):
    return Place("s3", uuid.uuid4().hex, s3_options)


@pytest.fixture(params=["file", "memory", "s3"])
def place(request, tmp_path):
    if request.param == "s3":
        return request.getfixturevalue("bucket")
    root = str(tmp_path) if request.param == "file" else f"/{uuid.uuid4().hex}"
    return Place(request.param, root, {})


def test_only_the_stores_own_keys_are_deleted(place):
    """Each pattern in a name matches a neighbour, and the neighbours have the same keys."""
    xr.Dataset({"n_breaks": ("subject", [5, 6])}).to_zarr(place.store("run1.zarr"))
    neighbour, store = place.files(), place.store("run[1].zarr")
    old = EMPTY.assign_coords({"dose*": ("subject", [1, 2])})
    xbreaks.detect_to_store(old, store, max_breaks=1)
    assert place.files() >= neighbour

    before = place.files()
    xr.Dataset({"x": 1}).to_zarr(place.store("run[1].zarr/inner.zarr"), zarr_format=2)
    for name in ("notes.txt", "lags/notes.txt", "lags/2024", "dose2/c/0", "status.png"):
        place.write(f"run[1].zarr/{name}")
    kept = neighbour | (place.files() - before)
    result = xbreaks.detect_to_store(DATA, store, max_breaks=2, overwrite=True)
    assert result["n_breaks"].values.tolist() == [1, 0]
    assert place.files() >= kept
    assert not [name for name in place.files() if "dose*" in name]


def test_a_place_with_other_things_is_left_alone(place):
    place.write("out/download.partial")
    with pytest.raises(FileExistsError, match="not empty"):
        xbreaks.detect_to_store(DATA, place.store("out"), overwrite=True)
    assert place.files() == {"out/download.partial"}


def test_a_bucket_survives_a_store_at_its_root(bucket):
    for overwrite in (False, True):
        result = xbreaks.detect_to_store(EMPTY, bucket.store(""), overwrite=overwrite)
        assert status_of(result) == ["no_usable_channel"] * 2
    assert bucket.root in [one["Name"] for one in bucket.fs.call_s3("list_buckets")["Buckets"]]


def test_the_placeholder_of_an_empty_s3_folder_is_no_obstacle(bucket):
    bucket.fs.call_s3("put_object", Bucket=bucket.root, Key="out/", Body=b"")
    assert xbreaks.detect_to_store(DATA, bucket.store("out"))["n_breaks"].values.tolist() == [1, 0]


@pytest.mark.parametrize("added", ["variable", "coordinate", "group"])
def test_what_was_added_to_a_result_is_not_replaced(added, tmp_path):
    result = xbreaks.detect_to_store(EMPTY, tmp_path / "a")
    age = xr.Dataset({"age": ("subject", [30, 40])}, attrs=result.attrs)
    age = age.set_coords("age") if added == "coordinate" else age
    age.to_zarr(tmp_path / "a", group="age" if added == "group" else None, mode="a")
    before = set(tmp_path.rglob("*"))
    with pytest.raises(FileExistsError, match="holds 'age', which xbreaks did not write"):
        xbreaks.detect_to_store(DATA.assign_coords(age=1), tmp_path / "a", overwrite=True)
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_a_link_is_not_followed(tmp_path):
    xbreaks.detect_to_store(EMPTY, tmp_path / "a")
    for number, name in enumerate(["coefficients", "status/c"]):
        (tmp_path / "a" / name).rename(tmp_path / f"moved {number}")
        (tmp_path / "a" / name).symlink_to(tmp_path / f"moved {number}")
    elsewhere = set(tmp_path.glob("moved*/**/*"))
    assert status_of(xbreaks.detect_to_store(DATA, tmp_path / "a", overwrite=True)) == ["ok"] * 2
    assert set(tmp_path.glob("moved*/**/*")) == elsewhere


def test_chunks_that_outlived_their_metadata_do_not_join_the_next_result(tmp_path):
    xbreaks.detect_to_store(EMPTY, tmp_path / "a")
    (tmp_path / "a/status/zarr.json").unlink()
    assert status_of(xbreaks.detect_to_store(DATA, tmp_path / "a", overwrite=True)) == ["ok"] * 2


@pytest.mark.parametrize(("former", "stride"), [("result", 23), (2, 2), (3, 2)])
def test_deleting_can_be_cut_short_at_any_key(former, stride, monkeypatch):
    delete, left = Keys._delete, [0]

    async def failing(self, key):
        left[0] -= 1
        if left[0] < 0:
            raise OSError("cut short")
        await delete(self, key)

    for count in itertools.count(0, stride):
        store, left[0] = f"memory://{uuid.uuid4().hex}", count
        if former == "result":
            xbreaks.detect_to_store(EMPTY, store, max_breaks=1)
        else:
            xr.Dataset({"old": ("x", [1, 2]), "lags": 3}).to_zarr(store, zarr_format=former)
        with monkeypatch.context() as patch:
            patch.setattr(Keys, "_delete", failing)
            try:
                xbreaks.detect_to_store(DATA, store, max_breaks=2, overwrite=True)
                break
            except OSError:
                pass
        result = xbreaks.detect_to_store(DATA, store, max_breaks=2, overwrite=True)
        assert result["n_breaks"].values.tolist() == [1, 0]
        assert "old" not in result
    assert count > stride


@pytest.mark.parametrize("kind", ["zip", "read-only"])
def test_a_store_that_cannot_be_rewritten_is_refused(kind, tmp_path):
    store = zarr.storage.LocalStore(tmp_path, read_only=True)
    if kind == "zip":
        store = zarr.storage.ZipStore(tmp_path / "a.zip", mode="w")
    with pytest.raises(ValueError, match="Use a folder or a URL"):
        xbreaks.detect_to_store(DATA, store)
    assert not list(tmp_path.iterdir())
