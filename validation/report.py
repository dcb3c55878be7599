"""Run cases and print what they found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from validation.checks import Case, Check, Table
from validation.data import DataMissing


@dataclass
class Outcome:
    """What came of one suite."""

    checks: list[tuple[str, Check]] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    @property
    def misses(self) -> list[tuple[str, Check]]:
        return [(case, check) for case, check in self.checks if not check.passed]

    @property
    def skipped_by_reason(self) -> dict[str, str]:
        groups: dict[str, list[str]] = {}
        for case, reason in self.skipped.items():
            groups.setdefault(reason, []).append(case)
        return {r: ", ".join(c) if len(c) < 5 else f"{len(c)} cases" for r, c in groups.items()}


def run_cases(cases: Mapping[str, Case]) -> Outcome:
    """Run every case. One that raises, or yields nothing, is a miss and does not stop the rest."""
    outcome = Outcome()
    for name, case in cases.items():
        try:
            results = list(case())
            if not results:
                raise ValueError("the case checked nothing")
        except DataMissing as reason:
            outcome.skipped[name] = str(reason)
            continue
        except Exception as error:
            note = f"{type(error).__name__}: {error}"
            results = [Check("all", "", "error", "", passed=False, note=note)]
        outcome.checks += [(name, result) for result in results if isinstance(result, Check)]
        outcome.tables += [result for result in results if isinstance(result, Table)]
    return outcome


def print_outcome(outcome: Outcome, *, brief: bool) -> None:
    """Print the checks and tables of a suite; if `brief`, only its misses and skips."""
    shown = outcome.misses if brief else outcome.checks
    if shown:
        rows = [
            (case, c.figure, c.published, c.ours, c.rule, "ok" if c.passed else "MISS")
            for case, c in shown
        ]
        _print_columns([("case", "figure", "published", "ours", "rule", "verdict"), *rows])
    for case, note in dict.fromkeys((case, check.note) for case, check in shown if check.note):
        print(f"  Note on {case}: {note}")
    if not brief:
        for table in outcome.tables:
            print(f"\n{table.title}\n{table.frame.to_string()}\n")
    for reason, cases in outcome.skipped_by_reason.items():
        print(f"  SKIPPED {cases}: {reason}")
    print(f"  {tally([outcome])}\n", flush=True)


def tally(outcomes: Sequence[Outcome]) -> str:
    checks = sum(len(outcome.checks) for outcome in outcomes)
    misses = sum(len(outcome.misses) for outcome in outcomes)
    skipped = sum(len(outcome.skipped) for outcome in outcomes)
    text = f"Checks passed: {checks - misses}. Missed: {misses}."
    return f"{text} Cases skipped for lack of data: {skipped}." if skipped else text


def _print_columns(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, "<<>><<", widths, strict=True)
        print("  " + "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())
