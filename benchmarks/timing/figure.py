"""The picture: xbreaks beside its peers, and its growth."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from timing.bench import Bench
from timing.recordings import Plan, Size

# Okabe and Ito's colours, which colour-blind readers can tell apart.
STYLES = {
    "xbreaks": {"color": "#0072B2", "marker": "o"},
    "fastcpd": {"color": "#D55E00", "marker": "s"},
    "ruptures": {"color": "#009E73", "marker": "D"},
    "skchange": {"color": "#CC79A7", "marker": "^"},
}


def draw(bench: Bench, plan: Plan, path: Path) -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(3, 2))
    _peers(top.subplots(), bench, plan.peers)
    axes = bottom.subplots(1, len(plan.growth), sharey=True)
    for ax, (title, sizes) in zip(axes, plan.growth.items(), strict=True):
        _growth(ax, bench, title, sizes)
    axes[0].set_ylabel("seconds")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def _peers(ax: Axes, bench: Bench, sizes: list[Size]) -> None:
    for offset, (tool, style) in enumerate(STYLES.items()):
        runs = [bench.run(tool, size) for size in sizes]
        places = [i + 0.12 * (offset - 1.5) for i in range(len(sizes))]
        ax.plot(places, [run.seconds for run in runs], linestyle="", label=tool, **style)
        late = [x for x, run in zip(places, runs, strict=True) if run.failure not in ("", "failed")]
        ax.plot(late, [bench.peer_limit] * len(late), linestyle="", fillstyle="none", **style)
    ax.axhline(bench.peer_limit, color="grey", linestyle=":", label="time limit", zorder=0)
    ax.set_xticks(range(len(sizes)), map(str, sizes), fontsize="small")
    ax.set(yscale="log", ylabel="seconds", xlabel="samples x channels")
    ax.set_title("Time to find the breaks (hollow: over the limit, or skipped after that)")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    ax.grid(axis="y", alpha=0.3)


def _growth(ax: Axes, bench: Bench, title: str, sizes: list[Size]) -> None:
    amounts = [getattr(size, title.split()[0]) for size in sizes]
    seconds = [bench.run("xbreaks", size).seconds for size in sizes]
    ax.loglog(amounts, seconds, **STYLES["xbreaks"])
    ax.set_xticks(amounts, [f"{amount:,}" for amount in amounts], fontsize="small")
    ax.set_xticks([], minor=True)
    ax.set_xlabel(title)
    ax.margins(0.15)
    ax.grid(axis="y", alpha=0.3)
