"""Runs the benchmark's cases. Each checks its output against the generator's counts, and prints its medians."""

import argparse
import tempfile
from pathlib import Path

import real
from bench import Bench
from collector_cases import collector, feeds, history, questions, vendors
from edge_cases import cores, edge, formats, idle, kafka, memory, partners

CASES = {
    case.__name__: case
    for case in [edge, formats, cores, partners, memory, idle, kafka, collector, vendors, questions, feeds, history]
}

if __name__ == "__main__":
    listing = "\n".join(f"{name:10} {case.__doc__}" for name, case in CASES.items())
    parser = argparse.ArgumentParser(epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    options = parser.parse_args()
    chosen = [CASES.get(name) or parser.error(f"no case is named {name}") for name in options.cases]
    # The default temporary folder may be in memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(dir=real.ROOT / "target", prefix="bench-") as place:
        one_bench = Bench(Path(place), options.runs)
        for case in chosen:
            case(one_bench)
