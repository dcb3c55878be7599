"""Compare hdfe_pml with published figures. The exit status is 1 if any is missed."""

import argparse
import sys
from collections.abc import Sequence

from validation.report import print_outcome, run_cases, tally
from validation.suites import load_suite, suite_names


def main(arguments: Sequence[str] | None = None) -> int:
    known = suite_names()
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(known)} (default: all)"
    )
    parser.add_argument(
        "--require-data", action="store_true", help="fail if a case is skipped for lack of data"
    )
    parser.add_argument("--brief", action="store_true", help="print only misses, skips and totals")
    options = parser.parse_intermixed_args(arguments)
    for name in options.suites:
        if name not in known:
            parser.error(f"there is no suite {name!r}; choose from {', '.join(known)}")

    outcomes = []
    for name in options.suites or known:
        suite = load_suite(name)
        title = (suite.__doc__ or "").partition("\n")[0]
        print(f"{name}: {title}", flush=True)
        outcomes.append(run_cases(suite.CASES))
        print_outcome(outcomes[-1], brief=options.brief)

    print(f"In all. {tally(outcomes)}")
    skipped = any(outcome.skipped for outcome in outcomes)
    if skipped:
        print("docs/validation.md says where to get the data. Set HDFE_PML_DATA to their folder.")
    missed = any(outcome.misses for outcome in outcomes)
    return int(missed or (skipped and options.require_data))


if __name__ == "__main__":
    sys.exit(main())
