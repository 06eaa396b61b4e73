"""A regression's results in a store, and in files."""

import dask
import numpy as np
import pytest
import xarray as xr
from support import pixel, status_of

import xbreaks
from xbreaks._store import writing

pytestmark = pytest.mark.usefixtures("one_recording_per_task")

MODEL = xbreaks.Regression(trend=True, season=["1Y", "100D"], harmonics=1, fixed="season")
SCENE = xr.concat([pixel(), pixel() * np.nan, -pixel()], "pixel")
RAIN = xr.DataArray(np.random.default_rng(1).normal(size=160), {"time": SCENE["time"]}, name="rain")
OPTIONS = {"model": MODEL, "exog": RAIN, "min_size": "1Y", "max_breaks": 3}


@pytest.fixture(scope="module")
def expected():
    return SCENE.chunk().breaks.detect(**OPTIONS).compute()


def test_an_interrupted_store_is_finished_as_detect_would(expected, tmp_path, monkeypatch):
    write, written = writing._write, []

    def failing(array, region, values):
        if "status" in written and array.basename == "slope":
            raise OSError("No space left on device")
        write(array, region, values)
        written.append(array.basename)

    with dask.config.set(scheduler="synchronous"), monkeypatch.context() as patch:
        patch.setattr(writing, "_write", failing)
        with pytest.raises(OSError, match="No space"):
            xbreaks.detect_to_store(SCENE, tmp_path / "store", **OPTIONS)
    assert status_of(xr.open_zarr(tmp_path / "store")).count("pending") == 2

    result = xbreaks.detect_to_store(SCENE, tmp_path / "store", **OPTIONS)
    del result.attrs["xbreaks_study"]
    xr.testing.assert_identical(result.compute(), expected)
    assert status_of(result) == ["ok", "no_usable_channel", "ok"]
    assert result.breaks.summary()["break_index"].tolist() == [90, 90]


@pytest.mark.parametrize("other", [None, xbreaks.Regression(trend=True)])
def test_a_store_refuses_another_model(other, tmp_path):
    even = SCENE.drop_vars("time")
    xbreaks.detect_to_store(even, tmp_path / "store", model=xbreaks.Regression())
    with pytest.raises(ValueError, match=r"was begun with model=.*overwrite=True"):
        xbreaks.detect_to_store(even, tmp_path / "store", model=other)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("save", "engine"), [("to_netcdf", "netcdf4"), ("to_zarr", "zarr")])
def test_results_and_tests_come_back_from_a_file(save, engine, expected, tmp_path):
    for number, made in enumerate([expected, SCENE.breaks.test_stability(MODEL)]):
        getattr(made, save)(tmp_path / str(number))
        xr.testing.assert_identical(xr.load_dataset(tmp_path / str(number), engine=engine), made)
