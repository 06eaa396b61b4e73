"""Recordings as they really are give the breaks of the clean one."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xbreaks

P = 8
SIMULATED = xbreaks.simulate(
    coefficients=[[value * np.eye(P, k=1)] for value in (-0.7, 0.75, -0.8)],
    breaks=[200, 400],
    n_samples=600,
    seed=3,
)
CLEAN, TRUTH = SIMULATED["data"].values, [200, 400]
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def detect(values, **options):
    result = xr.DataArray(values, dims=("time", "channel")).breaks.detect(**options)
    for name in ("coefficients", "intercept", "noise_covariance", "spectral_radius", "break_score"):
        assert np.isfinite(result[name]).all(), name
    return result


def breaks(values, **options):
    return detect(values, **options)["break_index"].values.tolist()


def per_channel(elements):
    return st.lists(elements, min_size=P, max_size=P).map(np.array)


@pytest.fixture(scope="module")
def clean():
    return detect(CLEAN)


@quick
@given(
    per_channel(st.floats(-13, 9)),
    per_channel(st.sampled_from([-1, 1])),
    per_channel(st.floats(-1e4, 1e4)),
)
def test_any_unit_and_offset(clean, exponent, sign, offset):
    unit = sign * 10.0**exponent
    result = detect((CLEAN + offset) * unit)
    assert result["break_index"].values.tolist() == TRUTH
    np.testing.assert_allclose(result["break_score"], clean["break_score"], rtol=0.05)
    back = result["coefficients"] * unit / unit[:, None]
    np.testing.assert_allclose(back, clean["coefficients"], atol=1e-6)


@quick
@given(st.permutations(range(P)))
def test_any_order_of_channels_and_dimensions(clean, order):
    result = xr.DataArray(CLEAN[:, order].T, dims=("channel", "time")).breaks.detect()
    assert result["break_index"].values.tolist() == TRUTH
    for name, index in [("coefficients", np.ix_(order, order)), ("break_contribution", [order])]:
        np.testing.assert_allclose(result[name], clean[name].values[..., *index], atol=1e-6)


@quick
@given(st.integers(0, 300), st.integers(0, 300))
def test_padding_at_either_end(clean, before, after):
    result = detect(np.pad(CLEAN, [(before, after), (0, 0)], constant_values=np.nan))
    for name in ("break_index", "break_lower", "break_upper", "segment_start", "segment_stop"):
        np.testing.assert_array_equal(result[name], clean[name] + before)
    np.testing.assert_allclose(result["coefficients"], clean["coefficients"], atol=1e-12)


@quick
@given(st.integers(0, 2**16), st.floats(0.005, 0.1))
def test_scattered_missing_samples(seed, share):
    holed = np.where(np.random.default_rng(seed).random(CLEAN.shape) < share, np.nan, CLEAN)
    np.testing.assert_allclose(breaks(holed), TRUTH, atol=2)


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda v: v + 1e9, id="1e9 plus small noise"),
        pytest.param(lambda v: v * 1e-120, id="tiny"),
        pytest.param(lambda v: v.astype(np.float32), id="float32"),
        pytest.param(lambda v: np.round(v / v.std() * 5000).astype(np.int16), id="int16"),
        pytest.param(lambda v: np.hstack([v, v[:, :3], -2 * v[:, :1]]), id="duplicates"),
        pytest.param(lambda v: v - v.mean(axis=1, keepdims=True), id="average reference"),
        pytest.param(lambda v: v + np.linspace(0, 10 * v.std(), 600)[:, None], id="trend"),
    ],
)
def test_the_same_breaks_in_another_form(spoil):
    assert breaks(spoil(CLEAN)) == TRUTH


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize("dead", [0.0, 7.5, np.nan])
def test_a_dead_channel_is_left_out(method, dead):
    result, whole = (
        detect(np.insert(CLEAN, 2, dead, axis=1), method=method),
        detect(CLEAN, method=method),
    )
    assert result["channel_used"].values.tolist() == [i != 2 for i in range(P + 1)]
    expected = np.insert(np.insert(whole["coefficients"].values, 2, 0, axis=2), 2, 0, axis=3)
    np.testing.assert_array_equal(result["coefficients"], expected)


def spoiled(samples, channels, value):
    values = CLEAN.copy()
    values[samples, channels] = value
    return values


def test_a_long_gap_keeps_the_indices_of_the_input():
    assert breaks(spoiled(slice(250, 350), slice(None), np.nan)) == TRUTH


def test_a_break_inside_a_gap_could_be_anywhere_in_it():
    result = detect(spoiled(slice(180, 230), slice(None), np.nan)).isel(breakpoint=0)
    assert result["break_lower"] <= 180
    assert result["break_upper"] >= 230


@pytest.mark.parametrize("stretch", [slice(250, 340), slice(120, 480), slice(0, 300)])
def test_one_channels_gap_neither_blinds_nor_misleads_the_others(stretch):
    np.testing.assert_allclose(breaks(spoiled(stretch, 4, np.nan)), TRUTH, atol=1)


@pytest.mark.parametrize("level", [0.0, 1000.0])
def test_a_flat_stretch_adds_at_most_its_two_ends(level):
    found = np.array(breaks(spoiled(slice(130, 470), 4, level)))
    assert np.abs(found[:, None] - TRUTH).min(axis=0).max() <= 1
    assert len(found) <= 4


def test_spikes_neither_make_breaks_nor_links(clean):
    rng = np.random.default_rng(0)
    result = detect(CLEAN + 300 * CLEAN.std() * (rng.random(CLEAN.shape) < 0.004))
    assert result["break_index"].values.tolist() == TRUTH
    np.testing.assert_allclose(result["coefficients"], clean["coefficients"], atol=0.3)


def test_many_channels_with_hardly_a_whole_row():
    values = xbreaks.simulate("paper3", seed=0)["data"].values
    holed = np.where(np.random.default_rng(0).random(values.shape) < 0.04, np.nan, values)
    assert np.isfinite(holed).all(axis=1).sum() < 5
    assert breaks(holed) == [40]


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize(
    "values",
    [
        pytest.param(np.arange(200.0), id="line"),
        pytest.param(np.sin(np.arange(200) / 3), id="sine"),
        pytest.param(np.arange(200) % 2, id="alternating"),
        pytest.param(np.arange(200) == 77, id="one event"),
        pytest.param(np.random.default_rng(0).standard_normal(10), id="shortest"),
    ],
)
def test_series_without_noise_or_length_are_not_cut_up(values, method):
    assert len(breaks(values[:, None].astype(float), method=method)) <= 2


def test_a_step_without_noise():
    assert breaks((np.arange(200)[:, None] >= 77).astype(float)) == [77]


@pytest.mark.parametrize(
    ("size", "at"), [(500, [250]), (35, [250]), (40, [150, 300, 450]), (500, [585])]
)
def test_glaring_jumps_in_a_persistent_series(size, at):
    walk = np.random.default_rng(0).standard_normal((600, 1)).cumsum(axis=0)
    assert breaks(walk + size * np.searchsorted(at, np.arange(600), "right")[:, None]) == at


@pytest.mark.parametrize("seed", range(5))
def test_the_largest_step_of_a_heavy_tail_is_no_jump(seed):
    assert breaks(np.random.default_rng(seed).standard_t(3, (1000, 4)).cumsum(axis=0)) == []


def test_a_jump_is_no_change_of_dynamics():
    walk = np.random.default_rng(0).standard_normal((600, 2)).cumsum(axis=0)
    assert breaks(walk + 300 * (np.arange(600) >= 250)[:, None], changes="dynamics") == []


@pytest.mark.parametrize("lags", [1, 3])
def test_running_totals_are_calm_and_the_solvers_converge(lags):
    result = detect(np.random.default_rng(0).poisson(3, (3000, 12)).cumsum(axis=0), lags=lags)
    assert result["n_breaks"] == result["status"] == 0


def test_the_events_in_sparse_counts_are_not_spikes():
    counts = np.random.default_rng(0).negative_binomial(1, 0.8, (2000, 3))
    np.testing.assert_allclose(
        np.diagonal(detect(counts)["noise_covariance"][0]), counts.var(axis=0), rtol=0.02
    )


@pytest.mark.parametrize("kept", [slice(9), slice(None, None, 2)])
def test_too_few_samples_in_a_row(kept):
    values = np.full_like(CLEAN, np.nan)
    values[kept] = CLEAN[kept]
    with pytest.raises(ValueError, match=r"Too few samples.*fewer lags"):
        detect(values)


@pytest.mark.parametrize("seed", range(4))
def test_a_channel_of_zeros_is_no_constant_term_when_the_data_are_taken_as_given(seed):
    values = np.random.default_rng(seed).normal(size=(600, 2)) + np.array([700.0, 400.0])
    values[:300, 1] = 0
    data = xr.DataArray(values, dims=("time", "channel"))
    result = data.breaks.fit([300], tuning={"standardize": False, "radius": 0})
    assert (result["coefficients"][0, 0, :, 1] == 0).all()
