"""Breaks that the recordings of a study share, against a known truth."""

import itertools
import threading
import weakref

import dask.array
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.signal import lfilter
from support import assert_same_but_for_padding, options_of, refuse_to_compute, status_of

import xbreaks
from xbreaks._core.sharing.subject import OwnBreaks, capped_costs


def cohort(breaks=(200,), n_subjects=6, size=0.5, n_samples=400, seed=0, jitter=0):
    """Each subject has a memory, level and scale of its own. The memory moves by `size` in turn."""
    rng, recordings = np.random.default_rng(seed), []
    for _ in range(n_subjects):
        own = np.array(breaks, int) + rng.integers(-jitter, jitter + 1, len(breaks))
        memory, sign = rng.uniform(-0.2, 0.2), rng.choice([-1, 1])
        parts = [
            lfilter([1], [1, -memory - sign * size * (number % 2 - 0.5)], part, axis=0)
            for number, part in enumerate(np.split(rng.normal(size=(n_samples, 3)), own))
        ]
        recordings.append(np.vstack(parts) * rng.lognormal() + 5 * rng.normal())
    names = [f"s{number}" for number in range(n_subjects)]
    return xr.DataArray(recordings, {"subject": names}, ("subject", "time", "channel"))


def shared_breaks(result):
    index = result["break_index"].values[result["status"].values < 3]
    assert (index == index[0]).all()
    return index[0]


def detected(study, **options):
    return shared_breaks(study.breaks.detect(share="subject", **options))


@pytest.fixture(scope="module")
def study():
    return cohort(size=0.7)


@pytest.fixture(scope="module")
def result(study):
    return study.breaks.detect(share="subject")


def test_many_breaks_that_are_too_weak_for_each_subject_are_found_together():
    truth = range(150, 1200, 150)
    study = cohort(truth, n_subjects=12, size=0.45, n_samples=1200)
    assert study.breaks.detect()["n_breaks"].median() < 3
    np.testing.assert_allclose(detected(study), truth, atol=8)


def test_each_subject_has_the_model_that_fit_gives_it_between_the_shared_breaks(study, result):
    [index] = shared_breaks(result)
    assert abs(index - 200) <= 3
    assert (result["break_lower"] <= 200).all()
    assert (result["break_upper"] >= 200).all()
    assert options_of(result)["share"] == "subject"
    assert set(result) == {*study.breaks.detect(), "break_share"}
    np.testing.assert_allclose(result["break_contribution"].sum("target"), 1)
    untrimmed = study.breaks.fit(result, tuning={"radius": 0})
    alone = study[2].breaks.fit([index], tuning={"radius": 0})
    xr.testing.assert_equal(untrimmed["coefficients"][2], alone["coefficients"])


def test_a_share_is_small_where_the_subject_does_not_change(study):
    study = study.copy()
    study[4] = cohort(size=0)[4]
    share = study.breaks.detect(share="subject")["break_share"][:, 0]
    assert share.sum() == pytest.approx(1)
    assert share[4] < 0.05 < share.drop_isel(subject=4).min()


@pytest.mark.parametrize(("n_subjects", "start"), [(3, 260), (6, 215)])
def test_one_subjects_artefact_is_no_break_and_moves_none(n_subjects, start):
    calm, changing = (cohort(n_subjects=n_subjects, size=size) for size in (0, 0.9))
    for study in (calm, changing):
        study[1, start:] *= 30
    assert len(detected(calm)) == 0
    np.testing.assert_allclose(detected(changing), [200], atol=4)


def test_artefacts_of_every_subject_at_its_own_time_are_no_break():
    study = cohort(n_subjects=8, size=0)
    for number in range(8):
        study[number, 30 + 42 * number : 55 + 42 * number] += 30 * study[number].std()
    assert len(detected(study)) == len(detected(study, min_size=100)) == 0


def test_a_brief_artefact_is_near_only_to_what_is_as_close_as_it_is_long():
    study = cohort(n_subjects=8, size=0, n_samples=800)
    for number, start in enumerate([330, 345, 360, 375]):
        study[number, start : start + 24] *= 8
    assert len(detected(study)) == 0


def test_subjects_that_respond_a_little_apart_give_one_break():
    np.testing.assert_allclose(detected(cohort(n_subjects=12, size=1.5, jitter=15)), [200], atol=10)


def test_volatility_that_every_subject_has_at_other_times_is_no_break():
    rng = np.random.default_rng(0)
    swings = lfilter([0.1], [1, -0.97], rng.normal(size=(12, 1200, 3)), axis=1)
    assert (
        len(
            detected(
                cohort((), 12, 0, 1200).copy(data=np.exp(swings) * rng.normal(size=swings.shape))
            )
        )
        == 0
    )


def test_capped_costs_are_the_cheaper_of_a_whole_range_and_its_pieces():
    values = np.random.default_rng(0).normal(size=12)
    own = OwnBreaks(np.array([3, 4, 9]), np.array([0.1, 0.1, 1]), np.ones(3), min_penalty=0.05)
    prices = np.array([0.2, 0.5, 0.3])

    def cost(ranges):
        return np.array([np.var(values[a:b]) * (b - a) for a, b in ranges])

    ranges = np.array(list(itertools.combinations(range(13), 2)))
    found = capped_costs(cost, ranges, own, prices)
    for (start, stop), capped in zip(ranges, found, strict=True):
        inside = {
            at: price for at, price in zip(own.position, prices, strict=True) if start < at < stop
        }
        if 9 in inside and (start == 8 or stop == 10):
            inside[9] = own.min_penalty
        pieces = cost(itertools.pairwise([start, *inside, stop])).sum() + sum(inside.values())
        assert capped == pytest.approx(min(cost([(start, stop)])[0], pieces))


def test_unusable_subjects_are_left_out_and_marked(study):
    study = study.copy()
    study[0], study[3, 5, 0] = np.nan, np.inf
    result = study.breaks.detect(share="subject")
    assert status_of(result) == ["no_usable_channel", "ok", "ok", "infinite_values", "ok", "ok"]
    expected = study[[1, 2, 4, 5]].breaks.detect(share="subject")
    xr.testing.assert_equal(result.isel(subject=[1, 2, 4, 5]), expected)
    with pytest.raises(ValueError, match="Recording subject=s0"):
        study.breaks.detect(share="subject", on_error="raise")
    assert set(status_of((study * np.nan).breaks.detect(share="subject"))) == {"no_usable_channel"}
    assert status_of(study.breaks.detect(share="subject", n_breaks=90))[1] == "breaks_do_not_fit"


def test_a_subject_with_no_sample_in_a_segment_keeps_the_breaks_and_its_other_models():
    study = cohort((130, 270), n_subjects=7, size=0.9)
    study[0, :140] = study[1, 120:280] = study[2, 260:] = study[3, ::9, 1] = np.nan
    study[:, 40:60] = study[4, :, 0] = np.nan
    result = study.breaks.detect(share="subject")

    assert set(status_of(result)) == {"ok"}
    np.testing.assert_allclose(shared_breaks(result), [130, 270], atol=5)
    is_empty = np.eye(7, 3, dtype=bool)
    np.testing.assert_array_equal(result["segment_start"] < 0, is_empty)
    np.testing.assert_array_equal(result["intercept"].isnull().all("target"), is_empty)
    assert result.breaks.labels(study)[:3, [0, 200, 399]].values.tolist() == [
        [-1, 1, 2],
        [0, -1, 2],
        [0, 1, -1],
    ]
    assert result.breaks.residuals(study)[:3].notnull().any(["time", "channel"]).all()
    assert result.breaks.forecast(study, 2)[:3].notnull().all()
    assert result.breaks.test_changes(study)["p_value"][1].isnull().all()
    assert len(result.breaks.summary()) == 14
    links = result.breaks.network(self_loops=True)
    assert set(links.query("subject == 's0'")["segment"]) == {1, 2}
    for pair, tested in (((0, 1), [0, 0, 1]), ((0, -1), [0, 1, 0])):
        p_value = result.breaks.test_changes(study, pair)["p_value"]
        assert p_value[:3, 0, 0, 0].notnull().values.tolist() == tested


def test_states_stay_with_their_segments_where_a_subject_lacks_one():
    study = cohort((130, 270), n_subjects=7, size=0.9)
    study[0, :140] = np.nan
    result = study.breaks.detect(share="subject").isel(subject=0)
    for states, shown in (([-1, 0, 1], {"state 0", "state 1"}), ([-1, 4, -1], {"state 4"})):
        axes = result.breaks.plot(study[0], states=xr.DataArray(states, dims="segment"))
        spans = {one.get_label(): one for one in axes.collections if "state" in one.get_label()}
        assert set(spans) == shown
        assert spans[min(shown)].get_paths()[0].vertices[:, 0].min() < 150


def test_drivers_explain_what_would_be_a_shared_break(study):
    light = xr.DataArray((np.arange(400) > 90) * 1.0, dims="time", name="light")
    lit = study + 3 * light * study.std("time")
    assert len(detected(lit, exog=light)) == 1 < len(detected(lit))


def test_changes_of_dynamics_alone_can_be_asked_for():
    study = cohort(n_subjects=10, size=0.7)
    study[:, 300:] += 0.7 * study.std("time")
    assert len(detected(study)) == 2
    np.testing.assert_allclose(detected(study, changes="dynamics"), [200], atol=4)


def test_the_stages_and_the_path_agree_with_detect(study, result):
    candidates = study.breaks.candidates(share="subject")
    xr.testing.assert_equal(study.breaks.fit(study.breaks.screen(candidates)), result)
    dated = study.breaks.screen(at=[100, 200], share="subject")
    assert shared_breaks(dated).tolist() == shared_breaks(result).tolist()

    step = study.breaks.penalty_path(share="subject").isel(subject=3, step=2)
    count, penalty = int(step["n_breaks"]), float(step["penalty_lower"] + step["penalty_upper"]) / 2
    assert detected(study, penalty=penalty).tolist() == step["break_index"][:count].values.tolist()
    assert detected(study, n_breaks=count).tolist() == step["break_index"][:count].values.tolist()


def test_all_subjects_get_one_order_and_can_have_pooled_trials(study):
    study = study.copy()
    study[0] = lfilter([1], [1, 0, 0, -0.7], study[0] - study[0].mean(), axis=0)
    assert study.breaks.detect(share="subject", lags="auto")["lags"].values.tolist() == [1] * 6
    trials = xr.concat([cohort(n_subjects=3, size=0.7)] * 2, "trial")
    pooled = trials.chunk(subject=2).breaks.detect(share="subject", pool="trial", n_breaks=1)
    np.testing.assert_allclose(shared_breaks(pooled.compute()), [200], atol=8)


@pytest.mark.parametrize("n_studies", [2, 8])
def test_other_dimensions_count_studies_in_memory_and_lazily(n_studies):
    studies = [cohort((60 + 10 * one,), 3, 1.4, 200, seed=one) for one in range(n_studies)]
    both = xr.concat(studies, "site").transpose("time", "subject", "site", "channel")
    result = both.breaks.detect(share="subject", n_breaks=1)
    for site in (0, n_studies - 1):
        alone = studies[site].breaks.detect(share="subject", n_breaks=1)
        xr.testing.assert_equal(result.isel(site=site), alone)
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = both.chunk(subject=2, time=150).breaks.detect(share="subject", n_breaks=1)
    xr.testing.assert_equal(lazy.compute(), result)


def test_a_lazy_study_is_never_in_memory_at_once(one_recording_per_task):
    study, lock, alive, most = cohort((120,), 24, 0.8, 240), threading.Lock(), set(), []

    def read(block_id):
        values, name = study.values[[block_id[0]]], object()
        with lock:
            alive.add(name)
            most.append(len(alive))
        weakref.finalize(values, alive.discard, name)
        return values

    chunks = ((1,) * 24, (240,), (3,))
    lazy = study.copy(data=dask.array.map_blocks(read, chunks=chunks, meta=np.empty((0, 0, 0))))
    with dask.config.set(num_workers=2):
        result = lazy.breaks.detect(share="subject", max_breaks=2).compute()
    np.testing.assert_allclose(shared_breaks(result)[0], 120, atol=4)
    assert max(most) <= 8


def test_long_recordings_are_read_in_tiles_with_the_same_result(small_tiles):
    study = cohort((3990, 6000), n_subjects=2, size=0.7, n_samples=8000)
    result = study.breaks.screen([3900, 6100], share="subject")
    np.testing.assert_allclose(shared_breaks(result), [3990, 6000], atol=8)
    lazy = study.chunk(subject=1, time=3000).breaks.screen([3900, 6100], share="subject")
    assert_same_but_for_padding(lazy, result)


def test_a_study_runs_on_a_cluster(client, study, result):
    lazy = study.chunk(subject=2).persist().breaks.detect(share="subject")
    assert_same_but_for_padding(lazy, result)


def test_a_stored_study_is_resumed_unless_a_pending_subject_has_changed(
    study, tmp_path, one_recording_per_task
):
    study = study[:3]
    result = study.breaks.detect(share="subject")
    store = tmp_path / "study.zarr"
    assert_same_but_for_padding(xbreaks.detect_to_store(study, store, share="subject"), result)

    zarr.open_group(store, mode="r+")["status"][1] = 7
    changed = study.copy()
    changed[1, 370:] *= 1.3  # where the digest of the whole study does not look
    with pytest.raises(ValueError, match="shared breaks that the study no longer gives"):
        xbreaks.detect_to_store(changed, store, share="subject")
    assert_same_but_for_padding(xbreaks.detect_to_store(study, store, share="subject"), result)
    with pytest.raises(ValueError, match="share='subject', not None"):
        xbreaks.detect_to_store(study, store)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": "patient"}, r"no dimension 'patient'. Choose share from \['subject'"),
        ({"share": "time"}, "both dim and share"),
        ({"share": "subject", "pool": "subject"}, "both pool and share"),
        ({"share": "channel", "channel_dim": "channel"}, "both channel_dim and share"),
        ({"share": "subject", "method": "paper"}, "cannot use share"),
        ({"share": "subject", "return_path": True}, "no path to return"),
    ],
)
def test_what_cannot_be_shared_is_refused(study, options, message):
    with pytest.raises(ValueError, match=message):
        study.breaks.candidates(**options)
