"""A store that has lost a chunk is repaired, and never passes for one with no breaks or links."""

import shutil

import pytest
import xarray as xr
from support import study

import xbreaks

pytestmark = pytest.mark.usefixtures("one_recording_per_task")
DATA = study([(40, 80), (), (60,)])


@pytest.fixture
def store(tmp_path):
    xbreaks.detect_to_store(DATA, tmp_path / "a", max_breaks=3)
    return tmp_path / "a"


def lose_first_recording(store, name):
    first = store / name / "c" / "0"
    shutil.rmtree(first) if first.is_dir() else first.unlink()


@pytest.mark.parametrize("name", ["break_index", "break_time", "rho", "xbreaks_input/digest"])
def test_the_same_call_repairs_it(store, name, detections):
    expected, n_before = xr.open_zarr(store).compute(), len(detections)
    lose_first_recording(store, name)
    with pytest.warns(UserWarning, match="lost files of 1 recording"):
        xr.testing.assert_identical(xbreaks.detect_to_store(DATA, store, max_breaks=3), expected)
    xbreaks.detect_to_store(DATA, store, max_breaks=3)
    assert len(detections) == n_before + 1


def test_lost_labels_are_an_error(store):
    lose_first_recording(store, "subject")
    with pytest.raises(ValueError, match="lost a file of its coordinate 'subject'"):
        xbreaks.detect_to_store(DATA, store, max_breaks=3)


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("break_index", lambda result: result.breaks.summary()),
        ("break_index", lambda result: result.isel(breakpoint=slice(2)).breaks.summary()),
        ("break_index", lambda result: DATA.breaks.fit(result).compute()),
        ("n_breaks", lambda result: result.breaks.masked().compute()),
        ("coefficients", lambda result: result.breaks.network()),
        ("segment_start", lambda result: result.breaks.labels(DATA).compute()),
        ("channel_used", lambda result: result.breaks.residuals(DATA).compute()),
    ],
)
def test_its_methods_warn(store, name, use):
    use(xr.open_zarr(store))
    lose_first_recording(store, name)
    for result in xr.open_zarr(store), xr.load_dataset(store, engine="zarr"):
        with pytest.warns(UserWarning, match=f"damaged: '{name}' is missing") as caught:
            use(result)
        assert len(caught) == 1


def test_a_selection_or_an_edit_is_no_damage(store):
    result = xr.open_zarr(store)
    assert len(result.isel(breakpoint=[1]).breaks.summary()) == 1
    assert len(result.isel(segment=[2]).breaks.network(self_loops=True)["subject"].unique()) <= 1
    assert len(result.assign(break_index=result["break_index"] * 0 - 1).breaks.summary()) == 0
    with_one_break = result.compute().where(result["n_breaks"].compute() == 1)
    assert len(with_one_break.breaks.summary()) == 1
