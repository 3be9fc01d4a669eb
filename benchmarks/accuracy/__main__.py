"""`python -m benchmarks.accuracy`: exits with 1 if a miss rate is above its `delta`."""

import argparse
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

import jlsketch
from benchmarks.accuracy import calibrate, papers, rates


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument(
        "part",
        nargs="?",
        choices=["rates", "papers", "calibrate"],
        help="by default, the rates and then the papers",
    )
    parser.add_argument("names", nargs="*", help="only these methods, or these constants")
    parser.add_argument("--seconds", type=float, default=2, help="for each row of the rates")
    parser.add_argument("--plots", type=Path, default=Path("build/plots"), help="their folder")
    options = parser.parse_args()
    known = {
        "rates": {case.method for case in rates.CASES},
        "calibrate": {constant.name for constant in calibrate.CONSTANTS},
    }.get(options.part, set())
    if unknown := set(options.names) - known:
        parser.error(f"names must be among {sorted(known)}, got {sorted(unknown)}")

    passed = True
    jlsketch.set_thread_count(1)  # Each seed's work is too small to share.
    with threadpool_limits(1):
        if options.part == "calibrate":
            passed = calibrate.main(options.names)
        if options.part in (None, "rates"):
            passed = rates.main(options.seconds, options.names)
        if options.part in (None, "papers"):
            papers.main(options.plots)
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
