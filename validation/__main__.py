"""Compare hdfe_pml with published figures. The exit status is 1 if any is missed."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from validation.data import download
from validation.html_report import html_report
from validation.report import print_outcome, run_cases, tally
from validation.suites import load_suite, suite_names, title_of


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    known = suite_names()
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(known)}")
    add("--download", action="store_true", help="first fetch the data sets, about 9 MB")
    add("--report", type=Path, metavar="FILE", help="also write the results as one HTML page")
    add("--simulations", action="store_true", help="add the long suites that only simulate")
    add("--require-data", action="store_true", help="fail if a case is skipped for lack of data")
    add("--brief", action="store_true", help="print only misses, skips and totals")
    options = parser.parse_intermixed_args(arguments)
    for name in options.suites:
        if name not in known:
            parser.error(f"there is no suite {name!r}; choose from {', '.join(known)}")
    if options.report and (options.report.is_dir() or not options.report.parent.is_dir()):
        parser.error(f"--report {options.report} must be a file in a folder that exists")
    simulations = [name for name in known if getattr(load_suite(name), "ONLY_SIMULATES", False)]
    options.left_out = [] if options.suites or options.simulations else simulations
    chosen = options.suites or [name for name in known if name not in simulations]
    options.suites = list(dict.fromkeys(chosen + simulations * options.simulations))
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(arguments)
    failures = list(download()) if options.download else []
    outcomes = {}
    for name in options.suites:
        print(f"{name}: {title_of(name)}", flush=True)
        outcomes[name] = run_cases(load_suite(name).CASES)
        print_outcome(outcomes[name], brief=options.brief)

    print(f"In all. {tally(list(outcomes.values()))}")
    skipped = any(outcome.skipped for outcome in outcomes.values())
    if skipped:
        print("docs/validation.md lists the cases that need a file.")
    if options.left_out:
        print(f"Not run without --simulations: {', '.join(options.left_out)}.")
    for failure in failures:
        print(f"DOWNLOAD FAILED, {failure}")
    if options.report:
        options.report.write_text(html_report(outcomes), encoding="utf-8")
        print(f"The report is in {options.report}.")
    missed = any(outcome.misses for outcome in outcomes.values())
    return int(missed or bool(failures) or (skipped and options.require_data))


if __name__ == "__main__":
    sys.exit(main())
