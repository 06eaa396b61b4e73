"""`Regression` beside pyxccd, Rbeast, ruptures and fastcpd. Prints Markdown.

    python benchmarks/regression.py [FOLDER] [--runs 25] [--tools xbreaks ruptures]

FOLDER holds landsat_cube.nc, whose source docs/examples.md gives. pyxccd has no wheel for Python
3.14, so install it in an environment of its own, and set PYXCCD_PYTHON to the interpreter of that.
A tool that is missing is left out.

Every tool is told the same terms, as far as it takes any, and each `with_` function says how. A
peer runs on its defaults, and then tuned. Tuning takes the best of several settings for each case,
by the sum of its two figures. That uses the truth, and so favours the peers.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import median_filter
from scipy.signal import lfilter
from scipy.stats import median_abs_deviation
from threadpoolctl import threadpool_limits

import xbreaks

VEGETATION = xbreaks.Regression(trend=True, season="1Y")
SCENES = pd.date_range("2005", "2017", freq="16D")
MONTHS = pd.date_range("1980", periods=360, freq="MS")
MARGIN = 183  # days by which a break may miss the true one
CLEARING = ("2012-06", "2013-12")
PENALTY_FACTORS = (1, 1.5, 3, 6)


class Case(NamedTuple):
    title: str
    model: xbreaks.Regression
    data: xr.DataArray  # (series, time)
    truth: list[list[int]]  # each series' breaks, as ordinal days
    driver: xr.DataArray | None = None
    margin: float = MARGIN
    judged: tuple[float, float] = (0, np.inf)  # breaks on other days do not count


class Found(NamedTuple):
    breaks: list  # (series, setting, break), as ordinal days
    seconds: float  # of CPU time


def ordinal(dates) -> np.ndarray:
    return np.array([date.toordinal() for date in pd.DatetimeIndex(dates).dropna()], dtype=int)


def autocorrelated(rng: np.random.Generator, memory: float, size: int) -> np.ndarray:
    """An AR(1) with a variance of 1."""
    shocks = rng.normal(scale=np.sqrt(1 - memory**2), size=size + 100)
    return lfilter([1], [1, -memory], shocks)[100:]


def pixel(rng: np.random.Generator, drop=0.0, stunting=0.0) -> np.ndarray:
    """NDVI with noise of 0.04. Clouds hide 40% of the scenes, and darken 4% unnoticed."""
    angle = 2 * np.pi * (SCENES.day_of_year.values / 365.25 - rng.uniform(0.5, 0.6))
    season = rng.uniform(0.15, 0.25) * (np.cos(angle) + 0.2 * np.cos(2 * angle))
    values = 0.55 - drop + (1 - stunting) * season + 0.04 * autocorrelated(rng, 0.3, len(SCENES))
    values -= (rng.random(len(SCENES)) < 0.04) * rng.uniform(0.15, 0.4, len(SCENES))
    is_hidden = rng.random(len(SCENES)) < 0.4 - 0.2 * np.cos(angle)
    return np.where(is_hidden, np.nan, values)


def simulated(runs: int) -> Iterator[Case]:
    """Each series is followed by its calm twin, which has the same noise and no change."""
    driver = xr.DataArray(autocorrelated(np.random.default_rng(0), 0.5, 360), {"time": MONTHS})

    def drop(rng, changed):
        return pixel(rng, drop=0.12 * changed)

    def season(rng, changed):
        return pixel(rng, stunting=0.4 * changed)

    def steps(rng, changed):
        return 10 + 1.5 * changed + autocorrelated(rng, 0.5, len(MONTHS))

    def effect(rng, changed):
        noise = rng.standard_t(5, len(MONTHS)) / np.sqrt(5 / 3)
        return 2 + (0.5 + changed) * driver.values + noise

    for title, make, dates, model, windows in [
        ("Drop", drop, SCENES, VEGETATION, [(70, 200)]),
        ("Season", season, SCENES, VEGETATION, [(70, 200)]),
        ("Steps", steps, MONTHS, xbreaks.Regression(), [(70, 140), (220, 290)]),
        ("Driver", effect, MONTHS, xbreaks.Regression(), [(90, 270)]),
    ]:
        rows, truth = [], []
        for run in range(runs):
            starts = np.random.default_rng([1, run]).integers(*np.transpose(windows))
            changed = np.searchsorted(starts, np.arange(len(dates)), side="right") % 2
            rows += [make(np.random.default_rng([2, run]), on * changed) for on in (1, 0)]
            truth += [ordinal(dates[starts]).tolist(), []]
        data = xr.DataArray(rows, {"time": dates}, ("series", "time"))
        yield Case(title, model, data, truth, driver.rename("x") if make is effect else None)


def landsat(folder: Path) -> Case:
    """Model-labelled: cleared if the summers' median fell by over 0.1, and calm within 0.05."""
    cube = xr.load_dataarray(folder / "landsat_cube.nc").stack(
        series=["y", "x"], create_index=False
    )
    summers = cube.isel(time=cube["time"].dt.season == "JJA")
    before, after = (summers.sel(time=slice(f"{y}", f"{y + 2}")) for y in (2009, 2013))
    fall = (before.median("time") - after.median("time")).values
    is_labelled = (fall > 0.1) | (abs(fall) < 0.05)
    start, stop = ordinal(CLEARING)
    truth = [[(start + stop) // 2] if one > 0.1 else [] for one in fall[is_labelled]]
    recent = cube.sel(time=slice("2005", None))  # which keeps the slowest tools to a minute
    data = recent.isel(series=is_labelled).transpose("series", "time").astype(float)
    return Case("Landsat", VEGETATION, data, truth, margin=stop - start, judged=(start, stop))


def clear_samples(case: Case) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each series' days and values, without its gaps."""
    days = ordinal(case.data["time"].values)
    for values in case.data.values:
        yield days[np.isfinite(values)], values[np.isfinite(values)]


def with_xbreaks(case: Case, tuned: bool, *, batch: bool) -> Found:
    """Its defaults, in one call for all series or in one for each."""
    start = time.process_time()
    results = [
        data.breaks.detect(model=case.model, exog=case.driver, channel_dim=[], progress=False)
        for data in ([case.data] if batch else case.data)
    ]
    seconds = time.process_time() - start
    rows = (row for result in results for row in np.atleast_2d(result["break_time"].values))
    return Found([[ordinal(row)] for row in rows], seconds)


def with_pyxccd(case: Case, tuned: bool, *, method: str) -> Found:
    """One band scaled to 10,000, with the lam that it suggests. Tuned: p_cg and conse."""
    program = """if True:
        import json, sys, time, numpy, pyxccd
        series, method, settings = json.load(sys.stdin)
        def breaks(days, values, setting):
            days, band = numpy.array(days), (1e4 * numpy.array(values)[:, None]).astype(int)
            if method == "COLD":
                fits = pyxccd.cold_detect_flex(days, band, 0 * days, 20, **setting)
                return fits["t_break"][fits["change_prob"] == 100].tolist()
            fits = pyxccd.sccd_detect_flex(days, band, 0 * days, 20, trimodal=True, **setting)
            return [int(fit["t_break"]) for fit in fits.rec_cg]
        start = time.process_time()
        found = [[breaks(*one, setting) for setting in settings] for one in series]
        print(json.dumps([found, time.process_time() - start]))
    """
    grid = [{"p_cg": p, "conse": n} for p in (0.8, 0.9, 0.95, 0.99) for n in (3, 4, 6, 8)]
    series = [(days.tolist(), values.tolist()) for days, values in clear_samples(case)]
    request = json.dumps([series, method, grid if tuned else [{}]])
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    command = [os.environ["PYXCCD_PYTHON"], "-c", program]
    reply = subprocess.check_output(command, input=request, text=True, env=one_thread)
    return Found(*json.loads(reply))


def with_rbeast(case: Case, tuned: bool) -> Found:
    """Monthly steps, as in its manual, and the changes of trend or season with a chance over 0.5.

    Tuned: that chance, its outlier component, and priors on fewer and longer segments. The chains
    are then a quarter as long, to save time.
    """
    import Rbeast

    # On Python 3.14 each call prints an error that it has ignored.
    sys.unraisablehook = lambda error: None
    terms = {"season": "none", "torder_minmax": [0, 0]}
    if case.model.seasons:
        terms = {"period": 1.0, "sorder_minmax": [1, case.model.harmonics]}
    run = partial(Rbeast.beast_irreg, deltat=1 / 12, mcmc_seed=1, quiet=True, **terms)
    shared = {"tseg_minlength": 24, "sseg_minlength": 24, "mcmc_samples": 2000}
    grid = [
        shared | {"hasOutlier": outliers, "t_complexfct": prior, "s_complexfct": prior}
        for outliers, prior in [(True, -5.0), (False, -3.0), (False, -8.0)]
    ]

    def breaks(days, values):
        for setting in grid if tuned else [{}]:
            fit = run(values, time=days / 365.25, **setting)
            parts = [fit.trend, fit.season] if case.model.seasons else [fit.trend]
            dates = 365.25 * np.concatenate([np.ravel(part.cp) for part in parts])
            chances = np.concatenate([np.ravel(part.cpPr) for part in parts])
            for least in (0.3, 0.5, 0.7, 0.9) if tuned else (0.5,):
                kept = np.sort(dates[chances > least]).round().astype(int)
                yield kept[np.diff(kept, prepend=0) > MARGIN]  # trend and season may share a break

    start = time.process_time()
    found = [list(breaks(*series)) for series in clear_samples(case)]
    return Found(found, time.process_time() - start)


def regression_table(case: Case, days: np.ndarray, values: np.ndarray, clip: bool) -> np.ndarray:
    """The response in units of its noise, and then a column for each term.

    The noise is estimated from the differences of the residuals. `clip` is a Hampel filter on those
    residuals, since least squares has no defence against a missed cloud.
    """
    years = (days - days.mean()) / 365.2425
    columns = [np.ones(len(days))]
    if case.model.trend:
        columns.append(years / years.std())
    for harmonic in range(1, case.model.harmonics + 1) if case.model.seasons else ():
        columns += [wave(2 * np.pi * harmonic * years) for wave in (np.cos, np.sin)]
    if case.driver is not None:
        columns.append(case.driver.values)
    terms = np.column_stack(columns)
    fitted = terms @ np.linalg.lstsq(terms, values)[0]
    residuals = values - fitted
    if clip:
        local = median_filter(residuals, 9, mode="mirror")
        limit = 3 * median_abs_deviation(residuals - local, scale="normal")
        residuals = np.where(abs(residuals - local) > limit, local, residuals)
    noise = np.diff(residuals).std() / np.sqrt(2)
    return np.column_stack([(fitted + residuals) / noise, terms])


def with_least_squares(case: Case, tuned: bool, *, search: Callable) -> Found:
    """`search` on the table of terms. Tuned: multiples of its penalty, and clipping on pixels."""
    start, found = time.process_time(), []
    for days, values in clear_samples(case):
        table = regression_table(case, days, values, clip=tuned and bool(case.model.seasons))
        cuts = search(table, PENALTY_FACTORS if tuned else (1,))
        found.append([days[np.array(cut, dtype=int)] for cut in cuts])
    return Found(found, time.process_time() - start)


def ruptures_search(table: np.ndarray, factors: tuple[float, ...]) -> list:
    """PELT with the linear cost. It has no default penalty, so it gets BIC's."""
    import ruptures

    n_samples, n_parameters = table.shape
    search = ruptures.Pelt("linear", min_size=2 * n_parameters).fit(table)
    return [search.predict(pen=k * n_parameters * np.log(n_samples))[:-1] for k in factors]


def fastcpd_search(table: np.ndarray, factors: tuple[float, ...]) -> list:
    """Its linear model. Tuned: the noise's variance, and multiples of BIC's penalty.

    It is spared the pixels. With their eight terms its fast search cuts nearly every calm one,
    and its exact search, of the cost that ruptures has, would take minutes.
    """
    import fastcpd

    if len(factors) == 1:
        return [fastcpd.detect_lm(table, cp_only=True).cp_set]
    bic = table.shape[1] * np.log(len(table)) / 2
    options = {"variance_estimation": np.eye(1), "cost_adjustment": "BIC"}
    return [fastcpd.detect_lm(table, beta=k * bic, cp_only=True, **options).cp_set for k in factors]


class Tool(NamedTuple):
    title: str
    package: str
    detect: Callable[[Case, bool], Found]
    takes: Callable[[Case], bool] = lambda case: True

    def is_installed(self) -> bool:
        if self.package == "pyxccd":
            return "PYXCCD_PYTHON" in os.environ
        return find_spec(self.package) is not None


def is_pixel(case: Case) -> bool:
    return case.model == VEGETATION


TOOLS = [
    Tool("xbreaks", "xbreaks", partial(with_xbreaks, batch=False)),
    Tool("xbreaks, as one batch", "xbreaks", partial(with_xbreaks, batch=True)),
    Tool("pyxccd's COLD", "pyxccd", partial(with_pyxccd, method="COLD"), is_pixel),
    Tool("pyxccd's S-CCD", "pyxccd", partial(with_pyxccd, method="S-CCD"), is_pixel),
    Tool("Rbeast", "Rbeast", with_rbeast, lambda case: case.driver is None),
    Tool("ruptures", "ruptures", partial(with_least_squares, search=ruptures_search)),
    Tool(
        "fastcpd",
        "fastcpd",
        partial(with_least_squares, search=fastcpd_search),
        lambda case: not is_pixel(case),
    ),
]


def figures(case: Case, breaks: tuple) -> tuple[float, float]:
    """The mean F1 of the series that change, and the share of the others with no break."""
    start, stop = case.judged
    kept = ([day for day in days if start <= day < stop] for days in breaks)
    pairs = zip(case.truth, kept, strict=True)
    scores = np.array([xbreaks.metrics.f1_score(*pair, margin=case.margin) for pair in pairs])
    changes = np.array([bool(days) for days in case.truth])
    return scores[changes].mean(), scores[~changes].mean()


def row(tool: Tool, cases: list[Case], tuned: bool) -> list[str]:
    """A cell for each case, and the time for a series of its first, once the tool is warm."""
    first = next(filter(tool.takes, cases))
    tool.detect(first._replace(data=first.data[:2]), False)
    cells, seconds = [], []
    for case in cases:
        if not tool.takes(case):
            cells.append("")
            continue
        found = tool.detect(case, tuned)
        f1, calm = max((figures(case, one) for one in zip(*found.breaks, strict=True)), key=sum)
        cells.append(f"{f1:.2f} / {calm:.0%}")
        seconds.append(found.seconds / len(case.truth))
    if tuned:
        return [f"{tool.title}, tuned", *cells, ""]
    return [tool.title, *cells, f"{float(f'{1000 * seconds[0]:.2g}'):g}"]


def main() -> None:
    packages = list(dict.fromkeys(tool.package for tool in TOOLS))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, nargs="?", help="holds landsat_cube.nc")
    parser.add_argument("--runs", type=int, default=25, help="pairs of series in each simulation")
    parser.add_argument("--tools", nargs="+", choices=packages, default=packages)
    args = parser.parse_args()
    cases = list(simulated(args.runs))
    if args.folder:
        cases.append(landsat(args.folder))

    print("| Tool |", " | ".join(case.title for case in cases), "| CPU, ms |")
    print("|---|" + "--:|" * (len(cases) + 1))
    for tool in (tool for tool in TOOLS if tool.package in args.tools):
        if not tool.is_installed():
            print(f"{tool.title} is left out: see --help.", file=sys.stderr)
            continue
        for tuned in (False,) if tool.package == "xbreaks" else (False, True):
            with threadpool_limits(1):
                print("|", " | ".join(row(tool, cases, tuned)), "|", flush=True)


if __name__ == "__main__":
    main()
