"""A regression's costs, searches and test, against dense linear algebra and brute force."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from xbreaks import Regression
from xbreaks._core.data.samples import Numbering
from xbreaks._core.regression.costs import Costs, Profile, Rows
from xbreaks._core.regression.stability import sup_f_p_values

CLASSICAL = Regression(robust=False)


def series(values):
    return xr.DataArray(values, dims=("time", "channel")[: np.ndim(values)])


def squares(design, target):
    return np.sum((target - design @ np.linalg.lstsq(design, target)[0]) ** 2)


def partial_squares(changing, fixed, target, breaks):
    """Of the model in which the `fixed` columns keep one coefficient."""
    segment = np.searchsorted(breaks, np.arange(len(target)), "right")
    own = [changing * (segment == one)[:, None] for one in range(len(breaks) + 1)]
    return squares(np.hstack([*own, fixed]), target)


def partitions(n_samples, count, min_size):
    for breaks in itertools.combinations(range(min_size, n_samples - min_size + 1), count):
        if np.diff([0, *breaks]).min(initial=min_size) >= min_size:
            yield list(breaks)


@pytest.fixture(scope="module")
def uneven():
    """Two channels with their own holes, whose errors are an AR(1) at uneven times."""
    rng, n_samples = np.random.default_rng(0), 40
    time = np.append(rng.uniform(0.3, 2, n_samples).cumsum(), 0)
    weight = rng.uniform(0.5, 2, (2, n_samples + 1)) * (rng.random((2, n_samples + 1)) < 0.7)
    weight[:, -1] = 0
    previous, correlation = np.zeros(weight.shape, np.int64), np.zeros(weight.shape)
    for channel, known in enumerate(map(np.flatnonzero, weight)):
        previous[channel, known] = np.append(known[0], known[:-1])
        correlation[channel, known[1:]] = 0.7 ** np.diff(time[known])
    design = np.column_stack([np.ones(len(time)), time / 40, rng.normal(size=len(time))])
    rows = Rows(design, rng.normal(size=weight.shape), weight, previous, correlation)
    return rows, time, Numbering(n_samples)


def deviance(rows, time, start, stop):
    """By generalised least squares, with the log determinant of the errors' correlations."""
    total = 0.0
    for target, weight in zip(rows.targets, rows.weight, strict=True):
        known = start + np.flatnonzero(weight[start:stop])
        factor = np.linalg.cholesky(0.7 ** np.abs(time[known, None] - time[known]))
        whitening = np.linalg.inv(factor) * weight[known]
        total += squares(whitening @ rows.design[known], whitening @ target[known])
        total += 2 * np.log(factor.diagonal()).sum()
    return total


def test_a_split_gains_what_generalised_least_squares_says(uneven):
    rows, time, numbering = uneven
    costs = Costs(rows, numbering, n_line=3)
    for start, middle, stop in [(0, 20, 40), (3, 14, 33), (11, 25, 39)]:
        ranges = np.array([[start, stop], [start, middle], [middle, stop]])
        expected = [deviance(rows, time, *one) for one in ranges]
        np.testing.assert_allclose(costs(ranges) @ [1, -1, -1], np.dot(expected, [1, -1, -1]))


def test_a_profile_is_the_cost_of_both_sides_at_every_sample(uneven):
    rows, _, numbering = uneven
    costs = Costs(rows, numbering, n_line=2, surcharge=1.0).dispersed(1.7)
    for start, stop in [(0, 40), (7, 31)]:
        profile = Profile.of(costs, np.array([[start, 9, stop]]), np.array([[start + 1, stop]]))
        sides = [np.array([[start, one], [one, stop]]) for one in range(start + 1, stop)]
        np.testing.assert_allclose(profile.cost, [costs(one).sum() for one in sides], atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_classical_search_is_exact_and_chooses_by_bic(seed):
    rng, n_samples = np.random.default_rng(seed), 26
    driver = rng.normal(size=n_samples)
    target = rng.normal(size=n_samples) + seed * driver * (np.arange(n_samples) > 10)
    design, options = np.column_stack([driver**0, driver]), {"exog": series(driver), "min_size": 5}
    bic = {}
    for count in range(5):
        each = {
            tuple(breaks): partial_squares(design, design[:, :0], target, breaks)
            for breaks in partitions(n_samples, count, 5)
        }
        best = min(each, key=each.get)
        found = series(target).breaks.detect(model=CLASSICAL, n_breaks=count, **options)
        assert tuple(found["break_index"].values) == best
        bic[best] = n_samples * np.log(each[best]) + 3 * count * np.log(n_samples)
    found = series(target).breaks.detect(model=CLASSICAL, **options)
    assert tuple(found["break_index"].values) == min(bic, key=bic.get)


@pytest.mark.parametrize("seed", range(6))
def test_a_fixed_trend_neither_hides_a_step_nor_keeps_a_needless_one(seed):
    rng, time = np.random.default_rng(seed), np.arange(40.0)
    target = rng.normal(size=40) + 0.2 * time + 4 * (seed % 2) * (time >= 22)
    columns = time[:, None] ** 0, time[:, None]

    def bic(breaks):
        return 40 * np.log(partial_squares(*columns, target, breaks)) + 2 * len(breaks) * np.log(40)

    best = min((one for count in range(3) for one in partitions(40, count, 10)), key=bic)
    model = Regression(trend=True, fixed="trend", robust=False)
    found = series(target).breaks.detect(model=model, min_size=10)
    assert found["break_index"].values.tolist() == best


def test_a_classical_search_too_long_to_be_exact_ends_at_the_best_sample():
    target = np.random.default_rng(1).normal(size=6000) + 0.4 * (np.arange(6000) >= 3500)
    counts, sums = np.arange(1, 6000), (target - target.mean()).cumsum()[:-1]
    best = counts[np.argmax(sums**2 / counts / (6000 - counts))]
    assert series(target).breaks.detect(model=CLASSICAL)["break_index"].values.tolist() == [best]


@pytest.mark.parametrize("fixed", [(), ("x",)])
def test_the_classical_statistic_is_the_largest_of_chows(fixed):
    rng = np.random.default_rng(2)
    driver, target = rng.normal(size=(2, 60))
    design = np.column_stack([driver**0, driver])
    columns = np.split(design, [2 - len(fixed)], axis=1)
    each = np.array([partial_squares(*columns, target, [one]) for one in range(9, 52)])
    chow = (squares(design, target) - each) / (each / (60 - 4 + len(fixed)))
    model = Regression(fixed=fixed, robust=False)
    test = series(target).breaks.test_stability(model, series(driver).rename("x"))
    np.testing.assert_allclose(test["statistic"], chow.max())
    assert test["break_index"] == 9 + chow.argmax()


@pytest.mark.parametrize("freedom", [1, 3, 8])
def test_p_values_are_those_of_simulated_brownian_bridges(freedom):
    n_steps = 2000
    walks = np.random.default_rng(freedom).normal(size=(1500, freedom, n_steps)).cumsum(axis=2)
    share = np.arange(300, 1701) / n_steps
    bridges = walks[..., 299:1700] - share * walks[..., -1:]
    largest = ((bridges**2).sum(axis=1) / (n_steps * share * (1 - share))).max(axis=1)
    tails = np.array([0.9, 0.5, 0.2, 0.05])
    # A walk of finite steps misses some of the peaks, so its tails are a little lighter.
    ratio = sup_f_p_values(np.quantile(largest, 1 - tails), freedom) / tails
    assert (np.abs(ratio - 1.08) < 0.25).all()


def test_p_values_fall_steadily_also_past_their_table():
    p_values = sup_f_p_values(np.linspace(0, 400, 2001), 4)
    assert p_values[0] == 1
    assert (np.diff(p_values) <= 1e-4 * p_values[1:]).all()
    assert 0 < p_values[-1] < 1e-80


def ar(rng, rho, *shape):
    """Of variance 1, along the second axis."""
    noise = rng.normal(size=(shape[0], shape[1] + 100, *shape[2:]))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 100:]


def holes(rng, values, share):
    return np.where(rng.random(values.shape) < share, np.nan, values)


RUNS, LATE = 40, np.arange(300) > 200
NOISES = {
    "persistent": lambda rng: ar(rng, 0.9, RUNS, 300),
    "slow under white": lambda rng: 0.7 * (ar(rng, 0.85, RUNS, 300) + ar(rng, 0, RUNS, 300)),
    "long tails": lambda rng: rng.standard_t(2, (RUNS, 300)),
    "clouds": lambda rng: holes(
        rng, ar(rng, 0.5, RUNS, 300) - 9 * (rng.random((RUNS, 300)) < 0.04), 0.5
    ),
    "louder later": lambda rng: ar(rng, 0.3, RUNS, 300) * (1 + 3 * LATE),
    "counts": lambda rng: rng.poisson(0.3, (RUNS, 300)).astype(float),
    "slow factor": lambda rng: ar(rng, 0, RUNS, 300, 6) + ar(rng, 0.9, RUNS, 300, 1),
    "copies": lambda rng: ar(rng, 0.3, RUNS, 300, 1).repeat(3, axis=2),
    "own holes": lambda rng: holes(
        rng, 0.3 * ar(rng, 0, RUNS, 300, 4) + ar(rng, 0, RUNS, 300, 1), 0.3
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_the_robust_search_finds_a_step_and_leaves_its_twin_alone(name):
    noise = NOISES[name](np.random.default_rng(0))
    calm = xr.DataArray(noise, dims=("run", "time", "channel")[: noise.ndim])
    options = {"model": Regression(), "channel_dim": calm.dims[2:]}
    assert (calm.breaks.detect(**options)["n_breaks"] == 0).mean() >= 0.85
    assert (calm.breaks.test_stability(**options)["p_value"] < 0.05).mean() <= 0.2

    stepped = calm + 5 * (series(np.arange(300)) >= 100)
    found = stepped.breaks.detect(**options)
    first = found.isel(breakpoint=0)
    holds = (first["break_lower"] <= 100) & (first["break_upper"] >= 100)
    assert ((found["n_breaks"] == 1) & holds).mean() >= 0.8
    assert (stepped.breaks.test_stability(**options)["p_value"] < 0.05).mean() >= 0.9


def test_a_step_far_smaller_than_a_common_factor_is_found_in_its_channel():
    rng = np.random.default_rng(3)
    values = rng.normal(size=(300, 1)) + 0.1 * rng.normal(size=(300, 5))
    values[150:, 3] += 0.3
    found = series(values).breaks.detect(model=Regression())
    np.testing.assert_allclose(found["break_index"], [150], atol=2)
    assert found["break_contribution"].argmax("target") == 3


@pytest.mark.parametrize(("length", "size"), [(30, 4), (100, 2), (400, 1)])
def test_many_steps_do_not_pass_for_autocorrelation(length, size):
    level = size * (np.arange(40 * length) // length % 2)
    found = series(level + np.random.default_rng(4).normal(size=len(level))).breaks.detect(
        model=Regression()
    )
    np.testing.assert_allclose(found["break_index"], length * np.arange(1, 40), atol=length / 5)


def test_an_outlier_beside_a_step_goes_to_its_own_side():
    values = 0.1 * np.random.default_rng(5).normal(size=(2, 100)) + 5 * (np.arange(100) >= 60)
    values[0, 59], values[1, 60] = -2, 7
    data = xr.DataArray(values, dims=("run", "time"))
    assert (data.breaks.detect(model=Regression(), channel_dim=[])["break_index"] == 60).all()


def test_short_stretches_of_a_long_season_are_not_cheap_by_rounding():
    time = np.arange(200_000)
    values = np.random.default_rng(6).normal(size=len(time)) + np.sin(time * 2 * np.pi / 1440)
    model = Regression(trend=True, season=1440)
    found = series(values + 3 * (time >= 120_000)).breaks.detect(model=model)
    np.testing.assert_allclose(found["break_index"], [120_000], atol=2)


@pytest.mark.parametrize("model", [Regression(), Regression(trend=True, season=50, harmonics=1)])
def test_channels_that_start_late_make_no_break(model):
    rng = np.random.default_rng(7)
    values = 0.4 * ar(rng, 0.3, RUNS, 400, 6) + ar(rng, 0.3, RUNS, 400, 1)
    values[:, 320:] += 4
    starts = rng.integers(0, 280, (RUNS, 1, 6)) * (np.arange(6) > 0)
    values[np.arange(400)[:, None] < starts] = np.nan
    found = xr.DataArray(values, dims=("run", "time", "channel")).breaks.detect(model=model)
    assert (found["n_breaks"] == 1).mean() >= 0.75
    assert (abs(found["break_index"] - 320) <= 3).any("breakpoint").mean() >= 0.95
