"""Trifles do not move the breaks, and no place or kind of recording is a blind spot."""

import numpy as np
import pytest
from cases import SCENARIOS, breaks, chain, detect, gaussian, own, run

from xbreaks._core.model import model_of
from xbreaks._core.settings import Settings, serial_map
from xbreaks._core.var.adaptive.signals import choose_basis


def scenario(name, seed):
    return (SCENARIOS["CALM"] | SCENARIOS["CHANGING"])[name](np.random.default_rng(seed))


@pytest.fixture(scope="module")
def digitised():
    """Mixed rhythms in whole numbers, with heavy tails, that change five times."""
    rng = np.random.default_rng(0)
    rhythms = [own(8, 1.7 * np.cos(angle), -0.72) for angle in (0.3, 0.5, 0.35, 0.6, 0.45, 0.2)]
    noise = SCENARIOS["student"](rng, 6000, 8, 2.5)
    sources = run(noise, *rhythms, breaks=[900, 2100, 2800, 4000, 5200])
    return np.round(SCENARIOS["mixing"](rng, sources, reach=1))


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 7.3])
def test_whole_numbers_give_the_same_result_in_any_unit(digitised, unit):
    original, scaled = detect(digitised), detect(digitised * unit)
    assert original["n_breaks"] == 5
    np.testing.assert_array_equal(scaled["break_index"], original["break_index"])
    np.testing.assert_allclose(scaled["break_score"], original["break_score"], rtol=1e-4)


@pytest.mark.parametrize("cut", [1, 2, 120])
def test_cutting_off_the_start_leaves_the_breaks_and_their_scores(digitised, cut):
    whole, cropped = detect(digitised), detect(digitised[cut:])
    np.testing.assert_allclose(cropped["break_index"] + cut, whole["break_index"], atol=10)
    np.testing.assert_allclose(cropped["break_score"][1:], whole["break_score"][1:], rtol=0.25)


def test_a_trace_of_noise_on_held_values_changes_nothing():
    rng = np.random.default_rng(0)
    values = run(gaussian(rng, 900, 4), chain(4, 0.6), chain(4, -0.6), breaks=[500])
    values[:, 3] = values[::3, 3].repeat(3)
    exact, noisy = detect(values), detect(values + 1e-4 * rng.standard_normal(values.shape))
    np.testing.assert_allclose(noisy["break_index"], [500], atol=10)
    np.testing.assert_allclose(noisy["break_score"], exact["break_score"], rtol=0.02)


def test_a_quiet_stretch_beside_a_loud_one_is_not_taken_for_ties():
    noise = gaussian(np.random.default_rng(0), 1500, 4)
    values = run(noise, chain(4, 0.7), chain(4, -0.7), breaks=[500])
    values[1300:] *= 1000
    np.testing.assert_allclose(breaks(values), [500, 1300], atol=10)


@pytest.mark.parametrize("at", [15, 27, 473, 485])
@pytest.mark.parametrize("memory", [0.0, 0.25], ids=["short memory", "long memory"])
def test_a_break_near_either_end(at, memory):
    models = [
        np.hstack([chain(12, link), np.zeros((12, 12 * 10)), own(12, memory)])
        for link in (0.6, -0.6)
    ]
    for seed in range(3):
        noise = gaussian(np.random.default_rng(seed), 500, 12)
        np.testing.assert_allclose(breaks(run(noise, *models, breaks=[at])), [at], atol=3)


@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_field_is_calm_until_its_memory_changes(seed):
    assert not len(breaks(scenario("smooth field, 600 x 49", seed).values))
    case = scenario("memory falls in a smooth field", seed)
    np.testing.assert_allclose(breaks(case.values), case.breaks, atol=10)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_in_six_years_of_monthly_data(seed):
    month = np.arange(72)[:, None]
    calm = 5 * np.cos(2 * np.pi * month / 12) + np.random.default_rng(seed).standard_normal((72, 1))
    assert not len(breaks(calm))
    np.testing.assert_allclose(breaks(calm + 4 * (month >= 31)), [31], atol=2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("memory", [0.0, 0.4])
def test_a_step_in_one_of_eight_sensors_that_drift(seed, memory):
    rng = np.random.default_rng(seed)
    drift = 0.07 * run(gaussian(rng, 750, 8), own(8, 0.98))
    values = drift + np.sqrt(1 - memory**2) * run(gaussian(rng, 750, 8), own(8, memory))
    values[176:, 0] += 3.7
    assert np.abs(breaks(values) - 176).min() <= 2


@pytest.mark.parametrize(("n_channels", "later"), [(1, 0.38), (4, 0.42)])
def test_the_chance_gains_of_a_long_recording_do_not_hide_a_weak_break(n_channels, later):
    noise = gaussian(np.random.default_rng(0), 20_000, n_channels)
    values = run(noise, own(n_channels, 0.5), own(n_channels, later), breaks=[10_000])
    np.testing.assert_allclose(breaks(values), [10_000], atol=1000)


def test_a_crash_is_found_from_any_start():
    rng = np.random.default_rng(0)
    market = SCENARIOS["garch"](rng, 3000, 1)[:3000]
    returns = market + SCENARIOS["garch"](rng, 3000, 20)[:3000]
    returns[2400:2470] *= 3.5
    for start in range(0, 2200, 300):
        assert np.abs(breaks(returns[start:]) + start - 2400).min() <= 5


def test_smooth_noise_has_no_best_break_at_the_edges_of_the_selection_windows():
    found = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        smooth = run(gaussian(rng, 600, 30), own(30, 2.4, -1.92, 0.512))
        found += breaks(smooth, n_breaks=1).tolist()
    assert np.isin(found, np.add.outer([150, 300, 450], range(-5, 6))).sum() <= 3


@pytest.mark.parametrize("noise", [2e-3, 4e-3, 6e-3, 1e-2])
def test_the_noise_floor_of_a_load_cycle_does_not_depend_on_its_phase(noise):
    rng = np.random.default_rng(0)
    load = np.resize(np.repeat([0.0, 1.0], [36, 28]), 7700)[:, None]
    values = load + noise * rng.standard_normal((7700, 2))
    values[:, 1] = rng.standard_normal(7700) * np.resize([0.01, 1, 1, 1], 7700)
    model = model_of(Settings())
    stacks = (model.open(values[None, None, start:], serial_map).stack for start in range(8))
    floors = np.array([choose_basis(stack).floor for stack in stacks])
    np.testing.assert_allclose(floors / floors[0], 1, atol=0.2)
