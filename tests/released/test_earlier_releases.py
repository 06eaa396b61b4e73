"""Stores that 0.1.0 made, finished or not, are opened and resumed by a later release.

The two in the archive come from ``detect_to_store(study(), store, n_breaks=2)`` of that release,
with one recording in each group. In the unfinished one, the first is half written. Never remake
them.
"""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
import zarr
from data.make_format_1 import study
from support import status_of

import xbreaks


@pytest.fixture
def unfinished(tmp_path, monkeypatch):
    monkeypatch.setattr("xbreaks._execution.call.version", lambda: "9.0.0")
    shutil.unpack_archive(Path(__file__).parents[1] / "data" / "made_by_0.1.0.zip", tmp_path)
    return tmp_path / "unfinished.zarr"


@pytest.fixture
def finished(unfinished):
    return unfinished.with_name("finished.zarr")


def resume(store, **options):
    return xbreaks.detect_to_store(study(), store, n_breaks=2, **options).compute()


def test_a_finished_store_is_returned_as_it_is(finished, detections):
    before = xr.open_zarr(finished).compute()
    xr.testing.assert_identical(resume(finished), before)
    assert not detections


def test_an_unfinished_store_is_finished_with_a_warning(unfinished, finished, detections):
    before = xr.open_zarr(unfinished).compute()
    assert status_of(before) == ["pending", "ok", "no_usable_channel"]
    with pytest.warns(UserWarning, match=r"begun by xbreaks 0\.1\.0, and 9\.0\.0 may"):
        result = resume(unfinished)
    assert status_of(result) == ["ok", "ok", "no_usable_channel"]
    xr.testing.assert_equal(result.drop_sel(subject="two"), before.drop_sel(subject="two"))
    xr.testing.assert_equal(result["break_time"], xr.open_zarr(finished)["break_time"])
    assert result.attrs == before.attrs | {"xbreaks_resumed_by": "9.0.0"}
    xr.testing.assert_identical(resume(unfinished), result)
    assert len(detections) == 1


def test_a_store_that_0_2_0_began_is_finished_with_a_warning(unfinished):
    zarr.open_group(unfinished).update_attributes({"xbreaks_version": "0.2.0"})
    with pytest.warns(UserWarning, match=r"begun by xbreaks 0\.2\.0"):
        assert "pending" not in status_of(resume(unfinished))


def test_an_option_that_is_newer_than_the_store_must_be_at_its_default(unfinished):
    with pytest.raises(ValueError, match="structure='sparse', not 'by_pair'"):
        resume(unfinished, structure="by_pair")


@pytest.mark.filterwarnings("ignore:.*begun by xbreaks")
@pytest.mark.parametrize("n_lost", [1, 2, 3])
def test_a_store_with_only_some_of_its_attributes_is_mended(n_lost, unfinished):
    metadata = json.loads((unfinished / "zarr.json").read_text())
    for name in ("xbreaks_samples", "xbreaks_options", "xbreaks_version")[:n_lost]:
        del metadata["attributes"][name]
    (unfinished / "zarr.json").write_text(json.dumps(metadata))
    result = resume(unfinished)
    assert result.attrs["xbreaks_samples"] == 120
    assert result["break_index"][0].values.tolist() == [40, 80]


@pytest.mark.filterwarnings("ignore:.*begun by xbreaks")
def test_a_store_without_room_says_so(unfinished):
    zarr.open_array(unfinished / "coefficients").resize((3, 3, 0, 2, 2))
    zarr.consolidate_metadata(unfinished)
    with pytest.raises(ValueError, match="room for 0 along 'lag'"):
        resume(unfinished)
