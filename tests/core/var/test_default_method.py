"""The default finds what is there, stays quiet otherwise, and says how sure it is."""

import numpy as np
import pytest
import xarray as xr
from cases import SCENARIOS, breaks, chain, detect, gaussian, own, run

import xbreaks


def draw(n, *models, breaks=(), seed=0):
    return run(gaussian(np.random.default_rng(seed), n, len(models[0])), *models, breaks=breaks)


@pytest.fixture(scope="module")
def graded():
    """A strong break at 200, a middling one at 400 and a weak one at 600."""
    return draw(800, *[chain(8, v) for v in (0.8, -0.8, 0.1, 0.55)], breaks=[200, 400, 600])


def test_false_alarms_are_rare_across_the_calm_scenarios():
    counts = [
        len(breaks(make(np.random.default_rng(seed)).values))
        for make in SCENARIOS["CALM"].values()
        for seed in range(3)
    ]
    assert np.mean(np.array(counts) > 0) <= 0.05


def test_breaks_are_found_and_their_intervals_hold_them():
    right, covered = [], []
    for make in SCENARIOS["CHANGING"].values():
        for seed in range(3):
            case = make(np.random.default_rng(seed))
            result = detect(case.values)
            right.append(result["n_breaks"] == len(case.breaks))
            if right[-1]:
                lower, upper = result["break_lower"].values, result["break_upper"].values
                covered.extend((lower <= case.breaks) & (case.breaks <= upper))
    assert np.mean(right) >= 0.9
    assert np.mean(covered) >= 0.92


def test_a_change_of_rhythm_is_placed_without_bias():
    models = own(1, 1.69, -0.81), own(1, 1.32, -0.81)
    found = [breaks(draw(500, *models, breaks=[250], seed=seed), lags=2) for seed in range(60)]
    assert abs(np.mean(found) - 250) < 1.5


def test_an_interval_on_sparse_counts_is_narrow():
    case = SCENARIOS["CHANGING"]["count rate x 4, 1,000 x 10"](np.random.default_rng(0))
    result = detect(case.values)
    assert 380 <= result["break_lower"].item() <= 400 <= result["break_upper"].item() <= 420


@pytest.mark.parametrize("name", ["rainfall, 1,500 x 6", "GARCH 0.98, wild, 2,000 x 3"])
def test_stationary_regimes_seldom_pass_for_breaks(name):
    draws = [SCENARIOS["CALM"][name](np.random.default_rng(seed)) for seed in range(40)]
    assert sum(len(breaks(case.values)) > 0 for case in draws) <= 2


@pytest.mark.parametrize("seed", range(10))
def test_every_break_is_worth_its_penalty_after_refinement(seed):
    restless = SCENARIOS["CALM"]["joint GARCH 0.95, 1,500 x 10"](np.random.default_rng(seed))
    score = detect(restless.values, penalty=0.02)["break_score"]
    assert len(score) > 3
    assert score.min() >= 1


@pytest.mark.parametrize("name", ["paper1", "paper2", "paper3", "paper4", "paper5"])
@pytest.mark.parametrize(("method", "off"), [("adaptive", 0), ("paper", 5)])
def test_the_papers_scenarios(name, method, off):
    truth = xbreaks.simulate(name, seed=0)
    result = truth["data"].breaks.detect(method=method)
    np.testing.assert_allclose(result["break_index"], truth["break_index"], atol=off)
    assert xbreaks.metrics.true_positive_rate(truth["coefficients"], result["coefficients"]) > 0.7
    assert xbreaks.metrics.false_positive_rate(truth["coefficients"], result["coefficients"]) < 0.06


def test_a_short_burst_in_a_long_recording():
    models = [[value * np.eye(15, k=1)] for value in (-0.6, 0.6, -0.6)]
    truth = xbreaks.simulate(
        coefficients=models, breaks=[123_437, 123_497], n_samples=200_000, seed=0
    )
    np.testing.assert_allclose(breaks(truth["data"].values), truth["break_index"], atol=2)


@pytest.mark.parametrize(("n_samples", "n_channels"), [(30_000, 10), (100_000, 20)])
def test_hundreds_of_breaks_are_not_taken_for_restlessness(n_samples, n_channels):
    places = np.arange(1, 301) + np.random.default_rng(0).uniform(-0.25, 0.25, 300)
    truth = xbreaks.simulate(
        coefficients=[chain(n_channels, v) for v in np.resize([-0.6, 0.75, -0.8, 0.6], 301)],
        breaks=(places * n_samples / 301).astype(int),
        n_samples=n_samples,
    )
    found = breaks(truth["data"].values)
    assert xbreaks.metrics.f1_score(truth["break_index"], found, margin=3) > 0.98


def test_two_candidates_that_straddle_a_break_give_one_break(graded):
    found = xr.DataArray(graded[:400], dims=("time", "channel")).breaks.screen([195, 205])
    assert found["break_index"].values.tolist() == [200]


@pytest.mark.parametrize("search", ["exact", "backward"])
def test_a_larger_penalty_never_gives_more_breaks(graded, search):
    tuning = xbreaks.Tuning(search=search)
    counts = [len(breaks(graded, penalty=p, tuning=tuning)) for p in np.geomspace(0.05, 500, 9)]
    assert counts == sorted(counts, reverse=True)
    assert counts[0] > 3
    assert counts[-1] == 0


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize("search", ["exact", "backward"])
def test_n_breaks_gives_the_best_so_many_up_to_all_that_fit(graded, method, search):
    options = {"method": method, "tuning": xbreaks.Tuning(search=search)}
    nearest = np.round(breaks(graded, n_breaks=2, **options) / 200) * 200
    assert nearest.tolist() == [200, 400]
    assert len(breaks(graded, n_breaks=0, **options)) == 0
    assert breaks(graded, n_breaks=7, min_size=100, **options).tolist() == list(
        range(100, 800, 100)
    )
    with pytest.raises(ValueError, match="at most 7 breaks"):
        detect(graded, n_breaks=8, min_size=100, **options)


def test_max_breaks_keeps_the_strongest(graded):
    whole, capped = detect(graded), detect(graded, max_breaks=2)
    assert (np.diff(whole["break_score"]) < 0).all()
    assert (whole["break_score"] > 1).all()
    np.testing.assert_array_equal(capped["break_index"], whole["break_index"][:2])
    assert capped["status"].attrs["flag_meanings"].split()[int(capped["status"])] == "capped"


@pytest.mark.parametrize("min_size", [2, 150, 210, 399])
def test_min_size_holds_after_refinement(graded, min_size):
    found = breaks(graded, min_size=min_size, penalty=0.2)
    assert len(found)
    assert np.diff([0, *found, 800]).min() >= min_size


def test_the_reported_tuning_repeats_the_result(graded):
    result = detect(graded)
    used = {name: float(result[name]) for name in ("lambda1", "lambda2", "eta", "omega", "rho")}
    again = detect(graded, tuning=xbreaks.Tuning(**used))
    xr.testing.assert_allclose(again, result)


def test_the_criterion_is_least_at_the_number_of_breaks_found(graded):
    result = detect(graded, diagnostics=True)
    assert result["ic_n_breaks"][result["ic"].argmin("ic_step")] == 3
    assert result["bic_rho"][result["bic"].argmin("bic_step")] == result["rho"]
    assert result["cv_lambda1"][result["cv_error"].argmin("cv_step")] == result["lambda1"]


def test_the_contribution_names_the_channels_that_changed():
    after = chain(10, 0.6)
    after[[2, 7]] *= -1
    share = detect(draw(600, chain(10, 0.6), after, breaks=[300]))["break_contribution"][0]
    assert share.sum() == pytest.approx(1)
    assert share[[2, 7]].sum() > 0.85


@pytest.mark.parametrize(("scale", "shift"), [(2.5, 0), (1, 3), (0.3, -4)])
@pytest.mark.parametrize("channels", [slice(None), slice(3)])
def test_dynamics_alone_ignores_noise_and_level(scale, shift, channels):
    noise = gaussian(np.random.default_rng(0), 900, 8)
    noise[-300:, channels] *= scale
    values = run(noise, chain(8, 0.6), chain(8, -0.6), breaks=[300])
    values[600:, channels] += shift
    np.testing.assert_allclose(breaks(values), [300, 600], atol=6)
    np.testing.assert_allclose(breaks(values, changes="dynamics"), [300], atol=3)


@pytest.mark.parametrize(
    ("models", "at", "lags"),
    [
        ([own(4, 0.8), own(4, -0.8), own(4, 0.8)], [300, 600], 1),
        ([own(4, 0.3, 0.4), own(4, 0.3, -0.4)], [450], 2),
        ([own(2, 0.3, 0, 0, 0.5)], [], 4),
        ([own(3, 0.0)], [], 1),
    ],
)
def test_the_order_is_that_of_the_piecewise_model(models, at, lags):
    result = detect(draw(900, *models, breaks=at), lags="auto")
    assert result["lags"] == lags
    np.testing.assert_allclose(result["break_index"], at, atol=10)


def test_a_shift_of_level_is_not_taken_for_long_memory():
    values = draw(900, own(3, 0.3)) + 2 * (np.arange(900) // 300 % 2)[:, None]
    assert detect(values, lags="auto")["lags"] == 1


def test_auto_tries_no_more_lags_than_the_samples_bear():
    assert detect(draw(12, own(3, 0.5)), lags="auto")["lags"] == 1


def test_a_staircase_is_not_taken_for_a_trend():
    values = draw(1000, own(3, 0.2)) + 3 * (np.arange(1000) // 200)[:, None]
    np.testing.assert_allclose(breaks(values), [200, 400, 600, 800], atol=2)


@pytest.mark.parametrize(
    ("name", "margin"),
    [
        ("links flip, t(3)", 3),
        ("links flip, mixed sources", 10),
        ("links flip, average reference", 5),
        ("links flip, common factors", 5),
        ("links flip, band-passed", 60),
        ("links flip, under a cycle", 3),
        ("memory flips at lag 6", 60),
        ("memory flips in 1 channel of 200", 50),
        ("correlation 0.1 to 0.6, 900 x 8", 25),
        ("slope x 5, 600 x 2", 60),
        ("ramp of 30 samples, 1,000 x 4", 15),
        ("level + 3 sd under a cycle", 10),
        ("20 stairs of 3 sd", 6),
        ("40 jumps of 20 sd", 0),
        ("199 close breaks, 10,000 x 10", 3),
    ],
)
def test_what_real_recordings_have_does_not_hide_a_break(name, margin):
    cases = [SCENARIOS["CHANGING"][name](np.random.default_rng(seed)) for seed in range(4)]
    scores = [
        xbreaks.metrics.f1_score(case.breaks, breaks(case.values), margin=margin) for case in cases
    ]
    assert np.median(scores) > 0.97


def test_many_lags_on_a_filtered_recording_leave_the_break_alone():
    case = SCENARIOS["CHANGING"]["links flip, band-passed"](np.random.default_rng(0))
    np.testing.assert_allclose(breaks(case.values, lags="auto"), case.breaks, atol=60)


@pytest.fixture(scope="module")
def restless():
    """Smooth rhythms that change at 4,000, 6,500 and 8,000, in noise whose volatility clusters."""
    noise = SCENARIOS["garch"](np.random.default_rng(0), 12_000, 6)
    rhythms = [own(6, 1.94 * np.cos(angle), -0.94) for angle in (0.15, 0.45, 0.25, 0.6)]
    return run(noise, *rhythms, breaks=[4000, 6500, 8000])


@pytest.mark.parametrize(
    "kept", [np.s_[:], np.s_[3000:], np.s_[:9000], np.s_[0::3], np.s_[1::3], np.s_[2::3]], ids=str
)
def test_strong_breaks_stay_when_an_end_is_cut_or_the_phase_moves(restless, kept):
    result = detect(restless[kept])
    strong = result["break_index"].values[result["break_score"].values > 3]
    np.testing.assert_allclose(np.arange(12_000)[kept][strong], [4000, 6500, 8000], atol=30)


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("links flip, correlated 0.8", "dynamics"),
        ("links flip, mixed sources", "dynamics"),
        ("memory flips at lag 6", "dynamics"),
        ("level + 0.5 sd, 600 x 8", "level"),
        ("slope x 5, 600 x 2", "level"),
        ("noise x 2 in 1 channel of 30", "noise"),
        ("correlation 0.1 to 0.6, 900 x 8", "correlation"),
    ],
)
def test_the_kind_of_a_break(name, kind, method):
    case = SCENARIOS["CHANGING"][name](np.random.default_rng(0))
    data = xr.DataArray(case.values, dims=("time", "channel"))
    assert set(data.breaks.fit(case.breaks, method=method).breaks.summary()["break_kind"]) == {kind}


def test_residual_autocorrelation_shows_too_few_lags():
    data = xr.DataArray(draw(3000, own(4, 0.0, 0.6)), dims=("time", "channel"))
    too_few, enough = (data.breaks.fit([], lags=n)["residual_autocorrelation"] for n in (1, 2))
    assert too_few.item() == pytest.approx(0.6, abs=0.05)
    assert enough.item() < 0.02


@pytest.mark.parametrize("n_channels", [6, 30])
def test_channels_that_shift_together_share_the_contribution(n_channels):
    values = run(gaussian(np.random.default_rng(0), 600, n_channels, 0.3), own(n_channels, 0.3))
    values[350:, ::2] += 4
    share = detect(values)["break_contribution"].squeeze("breakpoint").values
    assert share[::2].sum() > 0.75
    assert share[::2].min() > share[1::2].max()


@pytest.mark.parametrize(("n_channels", "size"), [(4, 20), (10, 8), (20, 20)])
def test_many_jumps_that_all_channels_share(n_channels, size):
    rng = np.random.default_rng(0)
    lengths = rng.integers(80, 120, 41)
    level = np.repeat(rng.choice([-size, size], 41).cumsum(), lengths)[:, None]
    values = level + rng.standard_normal((len(level), n_channels))
    np.testing.assert_allclose(breaks(values), lengths.cumsum()[:-1], atol=1)
