"""Several fits side by side."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

from hdfe_pml.display.markup import Cell, RegressionTable, Section
from hdfe_pml.display.selection import Fits, Patterns, all_terms, checked_labels, chosen, titled
from hdfe_pml.errors import SpecificationError
from hdfe_pml.results.record import Record
from hdfe_pml.results.summary import fixed

_STARS = (0.1, 0.05, 0.01)
_STATISTICS = {"dispersion": "Dispersion", "r2": "R²", "pseudo_r2": "Pseudo R²"}
_MEANINGS = {
    "omitted": "Omitted: collinear with the other terms, or zero in every row used.",
    "separated": "Separated: no finite estimate exists.",
}


def table(
    fits: Fits,
    *,
    labels: Mapping[str, str] | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    stars: bool | Sequence[float] = False,
    digits: int = 3,
    irr: bool = False,
) -> RegressionTable:
    """Fits side by side. The result has `text()`, `markdown()`, `latex()` and `html()`.

    Args:
        fits: A fit, a list of fits, or a mapping from column titles to fits.
        labels: What to call terms, outcomes and effects. They are plain text, and are escaped.
        keep: The terms to show, in this order. `*` stands for any text.
        drop: Terms to leave out, written in the same way.
        stars: True for p < 0.1, 0.05 and 0.01, or your own thresholds.
        digits: Decimals. An estimate gets more if its error would otherwise print as zero.
        irr: Show incidence-rate ratios, as `fit.tidy(irr=True)` does.
    """
    titles, records = zip(*titled(fits), strict=True)
    names, thresholds = checked_labels(labels), _thresholds(stars)
    if isinstance(digits, bool) or not isinstance(digits, int) or not 0 <= digits <= 15:
        raise SpecificationError(f"digits must be a whole number from 0 to 15, not {digits!r}.")
    terms = chosen(all_terms(records), keep, drop)
    stubs = [Cell(text) for term in terms for text in (names.get(term, term), "")]
    columns = [_estimates(record, terms, thresholds, digits, irr) for record in records]
    outcomes = [names.get(record.outcome, record.outcome) for record in records]
    header = [_row("", titles), _row("Outcome", outcomes)]
    if len({record.family for record in records}) > 1:
        header.append(_row("Model", [record.family for record in records]))
    variance_rows, variance_note = _variances(titles, records)
    sections = [
        list(zip(stubs, *columns, strict=True)),
        _effects(records, names),
        [*_roles(records, names), *variance_rows, *_statistics(records, digits)],
    ]
    notes = ["Incidence-rate ratios."] * bool(irr) + [variance_note]
    if thresholds:
        notes.append(", ".join(f"{'*' * n} p < {p:g}" for n, p in enumerate(thresholds, 1)) + ".")
    shown = {cell.text for column in columns for cell in column}
    notes += [meaning for word, meaning in _MEANINGS.items() if word in shown]
    if any(set(record.stand_ins) & set(terms) for record in records):
        notes.append("† Estimates a combination with a separated regressor.")
    for title, record in zip(titles, records, strict=True):
        notes += [f"Column {title}: {' '.join(record.cautions)}"] * bool(record.cautions)
    notes += [
        f"No fit for {title}: {error}" for title, error in getattr(fits, "failed", {}).items()
    ]
    return RegressionTable(header, [section for section in sections if section], notes)


def _thresholds(stars: bool | Sequence[float]) -> list[float]:
    if isinstance(stars, bool):
        return list(_STARS) * stars
    if not isinstance(stars, list | tuple) or not all(
        isinstance(p, Real) and 0 < float(p) < 1 for p in stars
    ):
        raise SpecificationError(
            f"stars must be True, False or p-values such as [0.05, 0.01], not {stars!r}."
        )
    return sorted(set(stars), reverse=True)


def _row(stub: str, texts: Sequence[str]) -> list[Cell]:
    return [Cell(text) for text in (stub, *texts)]


def _estimates(
    record: Record, terms: Sequence[str], thresholds: Sequence[float], digits: int, irr: bool
) -> list[Cell]:
    """Two cells for each term: the estimate, and its error beneath."""
    tidy, cells = record.tidy(irr=irr), []
    for term in terms:
        if term in tidy.index:
            estimate, error, p_value = tidy.loc[term, ["estimate", "std_error", "p_value"]]
            mark = "*" * sum(p_value < p for p in thresholds) + "†" * (term in record.stand_ins)
            above, below = _rounded(estimate, error, digits)
            cells += [Cell(above, mark, is_number=True), Cell(f"({below})", is_number=True)]
        else:
            word = "separated" if term in record.separated else "omitted" * (term in record.terms)
            cells += [Cell(word), Cell("")]
    return cells


def _rounded(estimate: float, error: float, digits: int) -> tuple[str, str]:
    """Both to the same place, which is far enough to show the error."""
    if 0 < error < 10.0**-digits:
        digits = 1 - math.floor(math.log10(error))
        if digits > 7:
            places = digits + math.floor(math.log10(abs(estimate) or error))
            return f"{estimate:.{min(max(places, 1), 7)}e}", f"{error:.1e}"
    return fixed(estimate, digits), fixed(error, digits)


def _effects(records: Sequence[Record], labels: Mapping[str, str]) -> Section:
    def key(name: str) -> tuple[frozenset[str], str]:  # a^b is b^a
        ids, _, slope = name.partition("[[")
        return frozenset(ids.split("^")), slope.removesuffix("]]")

    def label(name: str) -> str:
        ids, slope = name.partition("[[")[0].split("^"), key(name)[1]
        text = " × ".join(labels.get(column, column) for column in ids)
        return f"{text} slopes on {labels.get(slope, slope)}" if slope else f"{text} effects"

    spellings: dict[tuple[frozenset[str], str], list[str]] = {}
    for name in (name for record in records for name in record.effects):
        spellings.setdefault(key(name), []).append(name)
    return [
        _row(
            next((labels[name] for name in names if name in labels), label(names[0])),
            ["Yes" if set(names) & set(record.effects) else "No" for record in records],
        )
        for names in spellings.values()
    ]


def _roles(records: Sequence[Record], labels: Mapping[str, str]) -> Section:
    rows = []
    for role in dict.fromkeys(role for record in records for role in record.roles):
        columns = [record.roles.get(role, "") for record in records]
        rows.append(_row(role.capitalize(), [labels.get(name, name) for name in columns]))
    return rows


def _variances(titles: Sequence[str], records: Sequence[Record]) -> tuple[Section, str]:
    """A word for each column, and the details in a note, since they would widen the table."""
    columns: dict[str, list[str]] = {}
    for title, record in zip(titles, records, strict=True):
        columns.setdefault(record.variance_label, []).append(title)
    kinds = [
        kind if len(columns) == 1 else f"{kind} in {', '.join(where)}"
        for kind, where in columns.items()
    ]
    row = _row(
        "Standard errors", [record.variance.label.split()[0].rstrip(",") for record in records]
    )
    return [row], f"Standard errors in parentheses: {'; '.join(kinds)}."


def _statistics(records: Sequence[Record], digits: int) -> Section:
    rows = {
        "Clusters": [
            " and ".join(f"{count:,}" for count in record.variance.cluster_counts)
            for record in records
        ],
        "Observations": [f"{record.statistics.nobs:,}" for record in records],
    }
    rows["Scale of averages"] = [record.staggered.get("scale", "") for record in records]
    for name in dict.fromkeys(line.test for record in records for line in record.diagnostics):
        tests = [{line.test: line.statistic for line in record.diagnostics} for record in records]
        rows[name] = [fixed(test[name], 2) if name in test else "" for test in tests]
    for name, stub in _STATISTICS.items():
        values = [record.figures().get(name, math.nan) for record in records]
        rows[stub] = ["" if math.isnan(value) else fixed(value, digits) for value in values]
    return [_row(stub, texts) for stub, texts in rows.items() if any(texts)]
