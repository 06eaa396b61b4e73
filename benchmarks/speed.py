"""Time xbreaks beside fastcpd, ruptures and skchange, and see how it grows.

    make bench
    make bench ARGS="map long"
    make bench ARGS=--quick

Prints Markdown, and on stderr how long each part took. The whole run needs about eight minutes on
two idle cores. A run that includes `peers` and `growth` also draws docs/figures/speed.png.
timing/tools.py says how each peer is set up, and timing/worker.py how a run is measured.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from timing import parts, report
from timing.bench import Bench
from timing.figure import draw
from timing.recordings import FULL, QUICK

ROOT = Path(__file__).parent.parent
PARTS = {
    "peers": parts.peers,
    "baseline": parts.baseline,
    "growth": parts.growth,
    "map": parts.series_map,
    "long": parts.long_recording,
    "cores": parts.cores,
    "startup": parts.startup,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--limit", type=float, default=12, help="seconds for a peer's run")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    chosen = arguments.parts or list(PARTS)
    plan = QUICK if arguments.quick else FULL

    print(report.machine(), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), peer_limit=arguments.limit)
        for name in chosen:
            start = time.perf_counter()
            print(f"\n{PARTS[name](bench, plan)}", flush=True)
            print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        if {"peers", "growth"} <= set(chosen):
            figure = Path("output" if arguments.quick else "docs/figures", "speed.png")
            draw(bench, plan, ROOT / figure)
            print(f"Drew {figure}", file=sys.stderr)


if __name__ == "__main__":
    main()
