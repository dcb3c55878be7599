"""A fit's results as a table, JSON or CSV."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import pandas as pd

import hdfe_pml as hp
from hdfe_pml.cli.commands import option, refuse, switch
from hdfe_pml.cli.console import tell
from hdfe_pml.cli.frames import csv_text
from hdfe_pml.display.markup import FORMATS as MARKUP
from hdfe_pml.errors import SpecificationError, require_choice
from hdfe_pml.results.fit import record_of
from hdfe_pml.results.results_file import as_document, json_text

_BY_SUFFIX = {
    "": "table",
    ".txt": "table",
    ".log": "table",
    ".json": "json",
    ".csv": "csv",
    ".md": "markdown",
    ".tex": "latex",
    ".html": "html",
}
_PLAIN = ("table", "json", "csv")
_FORMATS = (*_PLAIN, *MARKUP)

Output = Annotated[
    str | None, option("Write the results here, not to the screen.", "PATH", "--output", "-o")
]


def format_option(formats: Sequence[str]) -> Any:
    """`--format`, for a command that has these."""
    return option(f"{', '.join(formats)}. By default, as the extension of --output says.", "NAME")


def chosen_format(name: str | None, output: str | None, formats: Sequence[str]) -> str:
    """From `--format` and the extension of `--output`, which must not disagree."""
    implied = _BY_SUFFIX.get(Path(output or "").suffix.lower())
    if name is None:
        if implied not in formats:
            known = ", ".join(key for key, kind in _BY_SUFFIX.items() if key and kind in formats)
            raise SpecificationError(
                f"--output {output} must end in one of {known}, or have a --format."
            )
        return str(implied)
    require_choice("--format", name, formats)
    if implied not in (None, "table", name):
        raise SpecificationError(f"--format {name} disagrees with --output {output}. Change one.")
    return name


Level = Annotated[float | None, option("Of the intervals: 0.95 (default) or 95.", "X")]


def _as_share(level: float | None, default: float = 0.95) -> float:
    if level is not None and not (0 < level < 1 or 10 <= level < 100):
        raise SpecificationError(f"--level must be such as 0.95 or 95, not {level:g}.")
    return default if level is None else level if level < 1 else level / 100


@dataclass(frozen=True)
class EstimatesOptions:
    """Results."""

    format: Annotated[str | None, format_option(_PLAIN)] = None
    output: Output = None
    level: Level = None

    def __post_init__(self) -> None:
        chosen_format(self.format, self.output, _PLAIN)
        _as_share(self.level)

    @property
    def confidence(self) -> float:
        """The level, between 0 and 1."""
        return _as_share(self.level)

    def render(self, table: Any) -> str:
        """A table that is laid out as `tidy` is."""
        from hdfe_pml.results.hypotheses import printable

        format, names = chosen_format(self.format, self.output, _PLAIN), list[str]()
        for name in table.index.names:
            while name in (*names, *table):
                name = f"_{name}"
            names.append(name)
        rows = table.rename_axis(names).reset_index()
        if format == "json":
            return json_text(rows.to_dict("records"))
        return csv_text(rows) if format == "csv" else repr(printable(table))


@dataclass(frozen=True)
class ReportOptions:
    """Results."""

    format: Annotated[str | None, format_option(_FORMATS)] = None
    output: Output = None
    level: Level = None
    irr: Annotated[bool, switch("--irr", "Show incidence-rate ratios, exp(b).")] = False

    def __post_init__(self) -> None:
        if self._format in MARKUP:
            refuse(f"to a {self._format} table, which has no intervals", level=self.level)
        _as_share(self.level)

    @property
    def _format(self) -> str:
        return chosen_format(self.format, self.output, _FORMATS)

    def confidence(self, fit: hp.Fit) -> float:
        """The level, between 0 and 1."""
        return _as_share(self.level, (record_of(fit).display or (0.95,))[0])

    def render(self, fit: hp.Fit) -> str:
        """The results. A Stata command's level and irr hold where the options do not set them."""
        record = record_of(fit)
        level, irr = self.confidence(fit), self.irr or bool(record.display and record.display[1])
        if self._format == "table":
            return str(fit.summary(level, irr=irr))
        if self._format == "json":
            return json_text(as_document(record, level, irr))
        for note in (
            record.remarks + record.variance.remarks + record.caveats
        ):  # others were warnings
            tell(f"Note: {note}")
        if self._format in MARKUP:
            return MARKUP[self._format](hp.table(fit, irr=irr))
        return csv_text(_lines(fit, level, irr))

    def require_many(self) -> None:
        """Several fits print as a table, which has no intervals."""
        if self._format == "table":
            refuse("to a table of several models", level=self.level)

    def render_many(self, fits: Mapping[str, hp.Fit]) -> str:
        """Side by side, or by title in JSON and CSV."""
        level = _as_share(self.level)
        if self._format == "json":
            return json_text(
                {t: as_document(record_of(f), level, self.irr) for t, f in fits.items()}
            )
        for title, record in ((title, record_of(fit)) for title, fit in fits.items()):
            for note in record.remarks + record.caveats * (self._format == "csv"):
                tell(f"Note: Model {title!r}: {note}")
        if self._format == "csv":
            parts = {title: _lines(fit, level, self.irr) for title, fit in fits.items()}
            return csv_text(pd.concat(parts, names=["model"]).reset_index("model"))
        table = hp.table(fits, irr=self.irr)
        return table.text() if self._format == "table" else MARKUP[self._format](table)


def _lines(fit: hp.Fit, level: float, irr: bool) -> Any:
    rows = fit.tidy(level, irr=irr).reindex(record_of(fit).terms)
    rows["omitted"] = [fit.omitted.get(term) for term in rows.index]
    return rows.rename(columns={"estimate": "irr"} if irr else {}).reset_index()
