"""The outcomes as one page that needs no other file: by paper, then by table."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date
from html import escape

import hdfe_pml as hp
from validation.checks import Check
from validation.replication import load_published
from validation.report import Outcome, tally
from validation.suites import load_suite, title_of

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em }
h2 { font-size: 1.15em; margin-top: 2.2em; border-top: 1px solid #999; padding-top: 0.6em }
table { border-collapse: collapse; margin: 0.5em 0 1em; font-variant-numeric: tabular-nums }
th, td { padding: 0.15em 0.7em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
details { overflow-x: auto } summary { cursor: pointer }
.miss { color: #b00020; font-weight: bold } .note { color: #555 }
"""
_RULES = (
    "Ours must round to every digit of a printed figure, and match one stored at machine precision "
    "to a relative 1e-6. Any other tolerance is shown. A rule that starts with “must miss” is a "
    "control: a wrong method, which shows that the check can fail. Click a table to open it."
)


def html_report(outcomes: Mapping[str, Outcome]) -> str:
    title = f"hdfe_pml {hp.__version__} against published figures"
    overview = [
        [
            f'<a href="#{name}">{escape(title_of(name))}</a>',
            str(len(outcome.checks) - len(outcome.misses)),
            _marked(str(len(outcome.misses)), bool(outcome.misses)),
            str(len(outcome.skipped)),
        ]
        for name, outcome in outcomes.items()
    ]
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f"<style>{_STYLE}</style><h1>{title}</h1>",
        f"<p><b>{tally(list(outcomes.values()))}</b> Run on {date.today()}.</p><p>{_RULES}</p>",
        _table(["Paper or program", "Passed", "Missed", "Cases skipped"], overview),
        *(part for name, outcome in outcomes.items() for part in _suite(name, outcome)),
        "</html>",
    ]
    return "\n".join(parts)


def _suite(name: str, outcome: Outcome) -> Iterator[str]:
    suite, published = load_suite(name), {}
    with suppress(FileNotFoundError):
        published = load_published(name)
    yield f'<h2 id="{name}">{escape(title_of(name))}</h2>'
    yield from (f"<p>{escape(text)}</p>" for text in (suite.__doc__ or "").split("\n\n")[1:])
    for case, run in suite.CASES.items():
        if checks := [check for owner, check in outcome.checks if owner == case]:
            about = published.get(case, {}).get("source")
            yield _case(case, checks, about or (run.__doc__ if hasattr(run, "__name__") else None))
    for reason, cases in outcome.skipped_by_reason.items():
        yield f'<p class="note">Skipped {escape(cases)}: {escape(reason)}.</p>'
    for table in outcome.tables:
        body = table.frame.to_html(border=0)
        yield f"<details><summary>{escape(table.title)} (no verdict)</summary>{body}</details>"


def _case(case: str, checks: Sequence[Check], about: str | None) -> str:
    misses = sum(not check.passed for check in checks)
    verdict = _marked(f"{len(checks) - misses} of {len(checks)} pass", misses > 0)
    rows = [
        [
            *map(escape, (check.figure, check.published, check.ours, check.rule)),
            _marked("ok" if check.passed else "MISS", not check.passed),
        ]
        for check in checks
    ]
    notes = dict.fromkeys(filter(None, [about, *(check.note for check in checks)]))
    return (
        f"<details{' open' * bool(misses)}><summary><b>{escape(case)}</b>: {verdict}</summary>"
        + "".join(f'<p class="note">{escape(note)}</p>' for note in notes)
        + f"{_table(['Figure', 'Published', 'Ours', 'Rule', 'Verdict'], rows)}</details>"
    )


def _marked(text: str, is_miss: bool) -> str:
    return f'<span class="miss">{text}</span>' if is_miss else text


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{cell}</th>" for cell in header)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    return "<table>" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
