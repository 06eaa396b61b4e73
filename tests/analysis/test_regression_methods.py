"""The methods of a regression's result that read its breaks, and those that refuse it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xbreaks

MODEL = xbreaks.Regression(trend=True, season="1Y", harmonics=1)


def scenes(seed=0, n=160):
    """Two bands at uneven dates, with gaps, a trend, a season and a step at sample 90."""
    rng = np.random.default_rng(seed)
    days = rng.integers(5, 40, n).cumsum()
    curve = days / 2000 + np.sin(2 * np.pi * days / 365.2425) + 3 * (np.arange(n) >= 90)
    values = curve[:, None] * [1, -2] + 0.1 * rng.standard_normal((n, 2))
    values[[5, 6, 40, 120]] = values[50, 0] = np.nan
    time = pd.Timestamp("2001") + pd.to_timedelta(days, "D")
    return xr.DataArray(values, {"time": time, "channel": ["red", "nir"]}, name="band")


DATA = scenes()
BATCH = xr.concat([DATA, DATA * np.nan, DATA[::-1].assign_coords(time=DATA["time"])], "pixel")


@pytest.fixture(scope="module")
def result():
    return DATA.breaks.detect(model=MODEL)


@pytest.fixture(scope="module")
def batch():
    return BATCH.breaks.fit([90], model=MODEL)


def test_the_breaks_are_tabulated_masked_and_labelled(result, batch):
    assert result.breaks.summary()[["break_index", "break_kind"]].values.tolist() == [[90, "level"]]
    assert np.bincount(result.breaks.labels(DATA)).tolist() == [90, 70]
    assert batch.breaks.summary().index.tolist() == [(0, 0), (2, 0)]
    assert batch.breaks.labels(BATCH).max("time").values.tolist() == [1, -1, 1]
    np.testing.assert_equal(batch.breaks.masked()["n_breaks"].values, [1, np.nan, 1])


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        *((name, ()) for name in ("network", "spectrum")),
        *((name, ()) for name in ("plot_network", "plot_spectrum")),
        *((name, (1,)) for name in ("to_networkx", "impulse_response")),
        *((name, (DATA,)) for name in ("test_links", "bootstrap", "plot_changes")),
    ],
)
def test_what_needs_links_is_refused(result, method, arguments):
    with pytest.raises(ValueError, match=r"of a Regression\. Use test_terms"):
        getattr(result.breaks, method)(*arguments)
