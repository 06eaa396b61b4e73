import itertools
import math
import pickle
import runpy
import sys
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xbreaks
from xbreaks import Monitor, _version
from xbreaks._core.monitoring.baseline import calibrate
from xbreaks._core.monitoring.cusums import Cusums

COLUMNS = ["alarm_index", "alarm_time", "break_index", "break_time", "score", "top_channel"]


def noise(n=1000, p=4, memory=0.0, seed=0):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=(n, p)), axis=0)


def labelled(values):
    coords = {"time": np.arange(len(values)), "channel": [f"c{i}" for i in range(values.shape[1])]}
    return xr.DataArray(values, coords)


def stepped(n=800, breaks=(500,)):
    values = noise(n)
    for index in breaks:
        values[index:, 2] += 20
    return labelled(values)


def alarms_in(data, history=400, run_length=1e6, **options):
    monitor = Monitor(data.isel(time=slice(history)), run_length=run_length, **options)
    return monitor.update(data.isel(time=slice(history, None)))


def assert_one_alarm(alarms, index=500, channel="c2", within=15):
    (alarm,) = alarms.itertuples()
    assert index <= alarm.alarm_index <= index + within
    assert abs(alarm.break_index - index) <= within
    assert alarm.top_channel == channel
    assert alarm.score > 1


@pytest.mark.parametrize(
    ("change", "within"),
    [
        (lambda x: x[:, 2] + 4, 15),
        (lambda x: x[:, 2] * 5, 25),
        (lambda x: x[:, 2] * 0, 150),
        (lambda x: 0.4 * x[:, 2] + 0.9 * np.roll(x[:, 0], 1), 100),
    ],
    ids=["level", "noise", "stuck", "link"],
)
def test_an_alarm_says_when_and_where(change, within):
    values = noise(1200)
    values[900:, 2] = change(values[900:])
    assert_one_alarm(alarms_in(labelled(values), 800), 900, within=within)


@pytest.mark.parametrize("lags", [2, "auto"])
def test_a_change_at_the_second_lag(lags):
    models = [[np.zeros((4, 4)), weight * np.eye(4)] for weight in (0.6, -0.6)]
    data = xbreaks.simulate(coefficients=models, n_samples=800, breaks=[600])["data"]
    assert 600 <= alarms_in(data, lags=lags)["alarm_index"].item() < 630


def test_it_learns_each_new_regime():
    data = stepped(2500, (500, 1200, 1900))
    monitor = Monitor(data[:400], run_length=1e6)
    assert not monitor.is_learning
    assert_one_alarm(monitor.update(data[400:550]))
    assert monitor.is_learning
    assert "learning after 550 samples" in repr(monitor)
    np.testing.assert_allclose(monitor.update(data[550:])["break_index"], [1200, 1900], atol=5)
    assert (monitor.is_learning, monitor.n_samples) == (False, 2500)


@pytest.mark.parametrize(
    ("p", "history", "memory", "freedom"),
    [(1, 500, 0.5, 3), (8, 500, 0.5, 3), (8, 50, 0.5, 30), (60, 80, 0.3, 5), (4, 500, 1.0, 30)],
)
def test_the_run_length_holds(p, history, memory, freedom):
    count = 0
    for seed in range(3):
        draws = np.random.default_rng(seed).standard_t(freedom, (history + 3000, p + 1))
        values = lfilter([1], [1, -memory], draws[:, 1:] + 2 * draws[:, :1], axis=0)
        count += len(alarms_in(labelled(values), history, run_length=1500))
    assert count <= 3 * 3000 / 1500


def test_one_spike_is_no_alarm():
    values = noise()
    values[600, 1], values[800] = 1e6, -1e300
    assert alarms_in(labelled(values), run_length=10_000).empty


def test_a_leap_in_a_random_walk():
    values = noise(700, memory=1.0)
    values[500:, 2] += 100
    assert_one_alarm(alarms_in(labelled(values)))


def test_a_constant_channel_that_moves_and_a_regime_that_is_flat():
    values = noise(1600)
    values[:, 2] = 7.0
    values[500:, 2] = 7.001
    assert_one_alarm(alarms_in(labelled(values)))
    values[500:1200] = 0.0
    np.testing.assert_allclose(alarms_in(labelled(values))["break_index"], [500, 1200], atol=10)


def test_units_and_copied_channels_do_not_matter():
    data = stepped()
    scaled = data * np.array([1e-200, 1e200, 1, 1]) + np.array([0, 0, 1e9, 0])
    pd.testing.assert_frame_equal(alarms_in(scaled), alarms_in(data), rtol=1e-4)
    data[:, 1] = data[:, 0]
    assert_one_alarm(alarms_in(data))


def cycle(n, period=23.7):
    phase = 2 * np.pi * np.arange(n)[:, None] / period
    return 5 * np.sin(phase) + 2 * np.cos(2 * phase)


def test_a_step_shows_under_a_cycle_long_after_the_history():
    values = noise(9000)
    values[:, :3] += cycle(9000)
    values[8500:, 2] -= 3
    values[2000:2100] = values[::41, 1] = np.nan
    assert_one_alarm(alarms_in(labelled(1e-9 * values), 600), 8500)


def test_a_cycle_that_stops_is_a_change():
    values = noise(1000)
    values[:800, 2:3] += cycle(800)
    values[:, 0], values[:, 1] = np.arange(1000), 7
    assert_one_alarm(alarms_in(labelled(values), 600), 800)


@pytest.mark.parametrize(("share", "p"), [(0.1, 1), (0.03, 1), (0.005, 3)])
def test_rain_keeps_to_the_run_length_and_a_wet_season_shows(share, p):
    count = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        chance = np.where(np.arange(7300) < 7000, share, 0.5)[:, None]
        values = (rng.random((7300, p)) < chance) * rng.exponential(5, (7300, p))
        raised = alarms_in(labelled(values), 1000, 5000, relearn=False)["alarm_index"]
        assert (raised >= 7000).any()
        count += len(alarms_in(labelled(values[:7000]), 1000, 5000))
    assert count <= 4 * 6000 / 5000


def test_without_relearning_each_departure_is_one_alarm():
    values = noise(4000)
    for start, stop in ((500, 520), (580, 900), (1000, 3500)):
        values[start:stop, 2] += 5
    data = labelled(values)
    monitor = Monitor(data[:400], run_length=1e6, relearn=False)
    found, departed = [], []
    for start, stop in itertools.pairwise([400, 520, 575, 900, 960, 3500, 4000]):
        found += monitor.update(data[start:stop])["break_index"].tolist()
        departed.append(monitor.is_departed)
        assert not monitor.is_learning
    np.testing.assert_allclose(found, [500, 580, 1000], atol=6)
    assert departed == [True, False, True, False, True, False]


def test_a_fault_in_another_channel_shows_during_a_departure():
    values = noise(2000) + noise(2000, 1, seed=1)
    values[500:, 0] += 4
    values[900:, 2] += 4
    values[1200:1500, 3] = np.nan
    alarms = alarms_in(labelled(values), relearn=False)
    np.testing.assert_allclose(alarms["break_index"], [500, 900], atol=10)
    assert alarms["top_channel"].tolist() == ["c0", "c2"]


@pytest.mark.parametrize("relearn", [True, False])
def test_an_interrupt_anywhere_leaves_the_monitor_as_it_was(relearn):
    data = stepped(5500, (4300, 5000)) + cycle(5500)
    monitor = Monitor(data[:4200], relearn=relearn)
    expected = pickle.loads(pickle.dumps(monitor)).update(data[4200:])
    n_calls, n_interrupts = 0, 0

    def interrupt(frame, event, argument):
        nonlocal n_calls
        n_calls += "xbreaks" in frame.f_globals["__name__"]
        if n_calls == 30 + 2**n_interrupts:
            raise KeyboardInterrupt

    while True:
        n_calls, tracer = 0, sys.gettrace()
        sys.settrace(interrupt)
        try:
            found = monitor.update(data[4200:])
            break
        except KeyboardInterrupt:
            n_interrupts += 1
            assert monitor.n_samples == 4200
        finally:
            sys.settrace(tracer)
    assert n_interrupts >= 8
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_only_the_end_of_a_lazy_history_is_read():
    def block(block_id):
        assert block_id[0] >= 16, "read too far back"
        return noise(10_000, 1, seed=block_id[0]) * (np.nan if block_id[0] == 28 else 1)

    values = dask.array.map_blocks(block, chunks=((10_000,) * 30, (1,)), meta=np.empty((0, 0)))
    monitor = Monitor(xr.DataArray(values, dims=("time", "channel")))
    alarms = monitor.update(xr.DataArray(noise(50, 1) + 9, dims=("time", "channel")))
    assert abs(alarms["break_index"].item() - 300_000) < 5


def test_a_pickle_warns_in_an_older_xbreaks_alone(monkeypatch):
    stored = pickle.dumps(Monitor(stepped()[:400]))
    monkeypatch.setattr(_version, "version", lambda: "10.0.0")
    assert pickle.loads(stored).n_samples == 400
    monkeypatch.setattr(_version, "version", lambda: "0.2.5")
    with pytest.warns(UserWarning, match=f"pickled by xbreaks {xbreaks.__version__}"):
        pickle.loads(stored)
    monkeypatch.delattr(_version, "warn_if_newer")  # as in 0.2.0
    with pytest.warns(UserWarning, match="Upgrade xbreaks"):
        pickle.loads(stored)


@pytest.mark.parametrize("relearn", [True, False])
def test_neither_cuts_nor_pickling_change_the_alarms(relearn):
    rng = np.random.default_rng(1)
    values = stepped(3000, (700, 2400)).values
    values[:, :2] += cycle(3000, 11)
    values[300:340, 1] += 5
    values[2000:, 1] += 5
    values[:, 3] = values[:, 3].cumsum()
    values[rng.random(values.shape) < 0.02] = np.nan
    values[1100:1150] = values[1400:1800, 0] = np.nan
    data = labelled(values)
    whole = alarms_in(data, 200, run_length=20, lags=2, relearn=relearn)
    assert len(whole) >= 2

    monitor, parts = Monitor(data[:200], 2, 20, relearn=relearn), []
    cuts = np.sort([200, *rng.integers(200, 3000, 60), *range(695, 720), 700, 3000])
    for start, stop in itertools.pairwise(cuts):
        parts.append(monitor.update(data[start:stop]))
        monitor = pickle.loads(pickle.dumps(monitor))
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole, check_exact=True)


def test_memory_does_not_grow():
    data = labelled(noise(40_000, 2))
    monitor, sizes = Monitor(data[:500], run_length=1e9), []
    for piece in (data[500:10_000], data[10_000:]):
        monitor.update(piece)
        sizes.append(len(pickle.dumps(monitor)))
    assert sizes[1] < 1.01 * sizes[0]


def test_missing_samples_are_skipped_and_counted():
    data = stepped(11_000, (10_700,))
    data[450:10_450] = data[::37] = np.nan
    assert_one_alarm(alarms_in(data), 10_700)


def test_it_goes_on_without_a_lost_channel_and_takes_it_back():
    values = noise(3000) + 3 * noise(3000, 1, seed=1)
    values[600:1200, 0] = np.nan
    early, late = values[:1200].copy(), values
    early[1000:, 2] += 20
    assert_one_alarm(alarms_in(labelled(early)), 1000)
    late[2800:, 0] += 20
    assert_one_alarm(alarms_in(labelled(late)), 2800, "c0")


@pytest.mark.parametrize(
    "times",
    [
        np.arange(800) / 100 - 3,
        pd.date_range("2020", periods=800, freq="h"),
        pd.date_range("2020-03-10", periods=800, freq="h", tz="Europe/Paris"),
        pd.bdate_range("2020", periods=800),
        pd.timedelta_range(0, periods=800, freq="s"),
        xr.date_range("2000", periods=800, calendar="360_day", use_cftime=True),
        None,
    ],
    ids=["numbers", "dates", "zone", "weekdays", "durations", "cftime", "none"],
)
@pytest.mark.parametrize("as_dataset", [False, True])
def test_any_time_and_single_samples(times, as_dataset):
    data = stepped().drop_vars("time") if times is None else stepped().assign_coords(time=times)
    data = data.to_dataset("channel") if as_dataset else data
    monitor = Monitor(data.isel(time=slice(400)), run_length=1e6)
    picks = [slice(400, 498), *range(498, 515), slice(515, None)]
    alarms = pd.concat([monitor.update(data.isel(time=pick)) for pick in picks])
    assert list(alarms) == COLUMNS
    assert_one_alarm(alarms)
    for what in ("alarm", "break"):
        index = alarms[f"{what}_index"].item()
        assert alarms[f"{what}_time"].item() == (index if times is None else times[index])


def test_other_layouts():
    data = stepped()
    expected = alarms_in(data)
    monitor = Monitor(data[:400].rename(time="t").chunk(), run_length=1e6, dim="t")
    found = monitor.update(data[400:, ::-1].rename(time="t").T.chunk())
    pd.testing.assert_frame_equal(found, expected)
    assert_one_alarm(alarms_in(data[:, 2].rename("flow")), channel="flow")
    grid = xr.DataArray(data.values.reshape(-1, 2, 2), dims=("time", "y", "x"))
    assert_one_alarm(alarms_in(grid, channel_dim=["y", "x"]), channel="1, 0")


@pytest.mark.parametrize(
    ("spoil", "error", "words"),
    [
        (lambda d: d[:, :3], ValueError, "lack 'c3'"),
        (lambda d: d.assign_coords(channel=["c0", "c1", "c2", "x"]), ValueError, "add 'x'"),
        (lambda d: d[::-1], ValueError, "not sorted"),
        (lambda d: d.assign_coords(time=d["time"] - 1), ValueError, "seen up to 399"),
        (lambda d: d.assign_coords(time=d["time"].astype("M8[s]")), TypeError, "another kind"),
        (lambda d: d.drop_vars("time"), ValueError, "have none"),
        (lambda d: d.rename(time="t"), ValueError, "Rename"),
        (lambda d: d.where(d["time"] != 700, np.inf), ValueError, "infinite"),
        (lambda d: d.expand_dims(trial=2), ValueError, "one recording"),
        (lambda d: d.values, TypeError, "DataArray"),
    ],
)
def test_a_bad_piece_leaves_the_monitor_as_it_was(spoil, error, words):
    data = stepped()
    monitor = Monitor(data[:400])
    before = pickle.dumps(monitor._watch)
    with pytest.raises(error, match=words):
        monitor.update(spoil(data[400:]))
    assert pickle.dumps(monitor._watch) == before
    pd.testing.assert_frame_equal(monitor.update(data[400:]), alarms_in(data, run_length=10_000))


@pytest.mark.parametrize(
    ("history", "options", "error", "words"),
    [
        (stepped()[:39], {}, ValueError, "needs 40"),
        (stepped()[:0], {}, ValueError, "needs 40"),
        (stepped() * np.nan, {}, ValueError, "0 samples"),
        (
            labelled(np.where(np.tile(np.eye(8), (50, 1)), noise(400, 8), np.nan)),
            {},
            ValueError,
            "gappy",
        ),
        (stepped() * 0, {}, ValueError, "constant"),
        (labelled(noise(50, 2000)), {}, ValueError, "too many links"),
        (stepped(), {"lags": 0}, ValueError, "lags"),
        (stepped(), {"relearn": "no"}, TypeError, "relearn"),
        (stepped(), {"run_length": 0}, ValueError, "run_length"),
        (stepped(), {"run_length": math.nan}, ValueError, "run_length"),
        (stepped(), {"run_length": "1h"}, TypeError, "number of samples"),
    ],
)
def test_a_bad_start(history, options, error, words):
    with pytest.raises(error, match=words):
        Monitor(history, **options)


def test_the_cusums_against_their_definition():
    scores = noise(300, 3)
    scores[250:] += 1
    groups = (slice(0, 1), slice(1, 2), slice(2, 3))
    cusums = Cusums(np.zeros(3), np.ones(3), np.ones(3), groups, 1e100)
    assert cusums.advance(scores, np.arange(300)) == 300

    steps = np.arcsinh(np.clip(scores, -4, 4) * [0.3, 0.3, 0.6])
    expected = np.zeros((8, 3))
    for row, power in enumerate([1, -1, 2, -2, 4, -4, 8, -8]):
        f = np.exp(power * steps)
        least = np.exp((power * np.array([0.3, 0.3, 0.6])) ** 2 / 8)
        ratios = np.log(f / np.maximum(f.cumsum(axis=0) / np.arange(1, 301)[:, None], least))
        expected[row] = ratios[::-1].cumsum(axis=0).max(axis=0).clip(0)
    expected[2:, 2] = 0
    np.testing.assert_allclose(cusums.evidence() * np.log(1e100 * np.array([24, 24, 6])), expected)


def test_the_inflation_follows_the_long_run_variance():
    def of_levels(memory):
        innovations = 0.55 * noise(8000, 6, memory)
        return calibrate(innovations, 0 * innovations, 1).inflation[6:12].min()

    assert of_levels(0.0) < 1.3
    # The ratio is (1 + 0.5) / (1 - 0.5), and its excess over 1 counts twice.
    assert of_levels(0.5) == pytest.approx(5, rel=0.25)


def test_the_eeg_example(tmp_path, monkeypatch, capsys):
    data = stepped(1500, (850,))
    data.assign_coords(time=("time", np.arange(1500) / 10, {"units": "s"})).to_netcdf(
        tmp_path / "eeg.nc"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["monitor_eeg.py", "eeg.nc"])
    runpy.run_path(str(Path(__file__).parents[3] / "examples/monitor_eeg.py"), run_name="__main__")
    (row,) = [line.split() for line in capsys.readouterr().out.splitlines() if "c2" in line]
    assert 85 <= float(row[1]) < 87
    assert (tmp_path / "output" / "monitor_eeg.png").exists()
