"""Tests across subjects, against scipy and statsmodels."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from statsmodels.stats import multivariate
from support import refuse_to_compute

GROUPS = ["patient", "control"] * 7


@pytest.fixture(scope="module")
def study():
    """From sample 150, 0 drives 1 in all subjects, and 2 in patients. Each has its own size."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(14, 300, 3))
    values[:, 150:, 1] += rng.normal(0.5, 0.1, (14, 1)) * values[:, 149:-1, 0]
    values[::2, 150:, 2] += rng.normal(0.8, 0.1, (7, 1)) * values[::2, 149:-1, 0]
    values[3], values[4, :, 1] = np.nan, 7.0
    coords = {"subject": list("abcdefghijklmn"), "group": ("subject", GROUPS)}
    return xr.DataArray(values, coords, ("subject", "time", "channel"))


@pytest.fixture(scope="module")
def result(study):
    return study.breaks.fit([150], tuning={"radius": 0})


@pytest.mark.parametrize("method", ["test_links", "test_changes"])
def test_one_lag_is_students_test_and_two_groups_are_welchs(study, result, method):
    test = getattr(result.breaks, method)
    each = test(study)["estimate"].isel(lag=0).values

    found, expected = test(study, across="subject"), stats.ttest_1samp(each, 0, nan_policy="omit")
    assert set(found.coords) == {"lag", "target", "source"}
    np.testing.assert_allclose(found["estimate"][:, 0], np.nanmean(each, axis=0))
    np.testing.assert_allclose((found["estimate"] / found["standard_error"])[:, 0], expected[0])
    np.testing.assert_allclose(found["p_value"], expected.pvalue)
    q_value = stats.false_discovery_control(expected.pvalue[-1], axis=None)
    np.testing.assert_allclose(found["q_value"][-1].values.ravel(), q_value)

    found = test(study[::-1], across="subject", groups="group")
    expected = stats.ttest_ind(each[::2], each[1::2], equal_var=False, nan_policy="omit")
    np.testing.assert_allclose((found["estimate"] / found["standard_error"])[:, 0], expected[0])
    np.testing.assert_allclose(found["p_value"], expected.pvalue)
    assert found["estimate"].attrs["long_name"].endswith("patient less control")


def test_several_lags_are_hotellings_test(study):
    result = study.breaks.fit([150], lags=2)
    each = result.breaks.test_changes(study)["estimate"][:, 0, :, 2, 0].dropna("subject")
    found = result.breaks.test_changes(study, (0, 1), across="subject")["p_value"][0, 2, 0]
    assert found == pytest.approx(multivariate.test_mvmean(each.values).pvalue)


def test_a_lazy_study_with_another_dimension_stays_lazy(study, result):
    both = xr.concat([study, 2 * study], "day").chunk(subject=5).assign_coords(group=study["group"])
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = both.breaks.fit([150], tuning={"radius": 0})
        found = lazy.breaks.test_changes(both, across="subject", groups="group")
    expected = result.breaks.test_changes(study, across="subject", groups="group")
    xr.testing.assert_allclose(found.isel(day=1), expected)


def test_with_no_break_there_is_no_change_to_test(study):
    found = study.breaks.fit([]).breaks.test_changes(study, across="subject")
    assert found["q_value"].shape == (0, 3, 3)


def test_subjects_whose_segments_do_not_correspond_are_refused(study, result):
    own = xr.DataArray([[150, -1]] * 13 + [[100, 200]], dims=("subject", "breakpoint"))
    with pytest.raises(ValueError, match="breaks is 1 in subject=a and 2 in subject=n"):
        study.breaks.fit(own).breaks.test_links(study, across="subject")
    lazy = study.chunk().breaks.fit(own).breaks.test_links(study, across="subject")
    with pytest.raises(ValueError, match="do not correspond"):
        lazy.compute()
    mixed = xr.concat(
        [result.isel(subject=[0]), study[1:].breaks.fit([150], lags=2)], "subject", join="outer"
    )
    with pytest.raises(ValueError, match="number of lags"):
        mixed.breaks.test_changes(study, across="subject")


def test_segments_that_never_overlap_and_too_few_subjects_are_warned_of(study, result):
    own = xr.DataArray([[50, 100]] * 13 + [[150, 220]], dims=("subject", "breakpoint"))
    with pytest.warns(UserWarning, match="times of segment 1 do not overlap"):
        study.breaks.fit(own, tuning={"radius": 0}).breaks.test_links(study, across="subject")
    with pytest.warns(UserWarning, match="too few subjects"):
        assert result.breaks.test_links(study[:2], across="subject")["p_value"].isnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"across": "time"}, r"Those are \['subject'\]"),
        ({"groups": "group"}, "with across="),
        ({"across": "subject", "groups": "age"}, "name of a coordinate along 'subject'"),
        ({"across": "subject", "groups": "subject"}, "must have two values, and has 14"),
    ],
)
def test_bad_options_are_refused(study, result, options, message):
    with pytest.raises(ValueError, match=message):
        result.breaks.test_links(study, **options)


def test_pooling_subjects_whose_links_differ_is_warned_of(study):
    study = study.drop_isel(subject=[3, 4])
    pooled = study.breaks.fit([150], pool="subject")
    with pytest.warns(UserWarning, match="share= in place of pool="):
        pooled.breaks.test_changes(study)
    with pytest.raises(ValueError, match="were pooled"):
        pooled.breaks.test_changes(study, across="subject")
    assert pooled.isel(segment=[0]).breaks.test_links(study)["p_value"].notnull().all()
