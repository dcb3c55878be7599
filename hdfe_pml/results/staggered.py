"""A fit with a coefficient for each cohort and period, and the averages of those."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hdfe_pml.analysis.intervals import simultaneous_limits
from hdfe_pml.arrays import Floats
from hdfe_pml.errors import SpecificationError, in_words, require_choice, silenced, warn
from hdfe_pml.results.fit import Fit, rows_of
from hdfe_pml.results.hypotheses import HypothesisTest, printable
from hdfe_pml.results.record import LINEAR, SEPARATED, Record
from hdfe_pml.results.report import coefficient_rows, summarise
from hdfe_pml.results.summary import Summary
from hdfe_pml.variance.covariance import NO_ERROR, Degrees, Variance

GROUPINGS = ("overall", "event", "cohort", "period")
SCALES = {
    "log": "mean changes in the log of the expected outcome",
    "level": "mean changes in the expected outcome",
    "proportional": "changes in the total expected outcome, as shares of it without treatment",
}
VISIBLE = 1e-6  # as the probe for what is undetermined has it
_UNCLUSTERED = (
    "These errors take the rows of a unit as independent, and may be too small: use "
    'cluster="{0}" or vcov=Jackknife("{0}").'
)
Pools = Sequence[tuple[int | None, int | None]] | None
Groups = dict[Any, list[int]]


@dataclass(frozen=True, repr=False, eq=False)
class StaggeredFit(Fit):
    """`coef()` and `tidy()` have the cells. `aggregate` averages them, and `summary` shows that."""

    @property
    def _cells(self) -> Sequence[Mapping[str, Any]]:
        return self._record.staggered["cells"]

    @property
    def _counted_cells(self) -> list[int]:
        """All but those whose rows are in levels with no positive outcome."""
        return [at for at, c in enumerate(self._cells) if c["weight"] or c["probe"] is None]

    @cached_property
    def _variance(self) -> Variance:
        """Its caveat is for the overall effect, since cells are many and each has few clusters."""
        if self._rows is None:
            return self._record.variance
        if not self._rows.kind.ids:
            unit = "^".join(self._record.staggered["unit"])
            return self._record.variance._replace(caveat=_UNCLUSTERED.format(unit))
        from hdfe_pml.variance.effective import few_clusters_caveat

        counts = self._rows.effective_clusters(self._gradients(self._groups("overall", None)))
        caveat = few_clusters_caveat(["the overall effect"], counts, self._rows.kind)
        return self._record.variance._replace(caveat=caveat)

    @cached_property
    def _known_degrees(self) -> dict[tuple[int, ...], float]:
        """By their cells, those of the usual averages, if finding them takes the rows."""
        if self._rows is None:
            stored = self._record.staggered.get("degrees", ())
            return {tuple(cells): math.nan if df is None else df for cells, df in stored}
        if (degrees := self._record.variance.degrees) is None or degrees.products is not None:
            return {}
        groups = [group for by in GROUPINGS for group in self._groups(by, None).values()]
        defined = {tuple(group): group for group in groups if not self._flaw(group)}
        return dict(zip(defined, self._degrees_of_each(self._gradients(defined)).each, strict=True))

    @cached_property
    def _whole(self) -> Record:
        staggered = {**self._record.staggered, "degrees": tuple(self._known_degrees.items())}
        return replace(self._counted, variance=self._variance, staggered=staggered)

    def effective_clusters(self) -> pd.Series:
        """For each coefficient, how many equally informative clusters the sample is worth."""
        rows = rows_of(self, "effective_clusters()")
        counts = rows.with_effective_clusters(self._record.variance).effective
        return pd.Series(counts, self._record.names, float, "effective_clusters")

    def aggregate(
        self,
        by: str = "overall",
        scale: str = "log",
        *,
        level: float = 0.95,
        pool: Pools = None,
        simultaneous: bool = False,
        skip_undefined: bool = False,
    ) -> pd.DataFrame:
        """Average effects over the treated rows, laid out as `tidy` is.

        Args:
            by: `"overall"`, `"event"` (periods since adoption), `"cohort"` or `"period"`.
            scale: `"log"`; `"level"`, in the outcome's units; or `"proportional"`, which is the
                total change over the total without treatment.
            level: Of the intervals.
            pool: Ranges of event times to merge, such as `[(None, -4), (4, None)]`.
            simultaneous: Widen the intervals so that all hold together.
            skip_undefined: Leave out cells that have no finite estimate. Otherwise an average
                that has one is NaN. Leaving out a cell of zeros raises the average.
        """
        groups = self._groups(by, pool, skip_undefined)
        record = self._averaged(by, scale, groups, skip_undefined)._record
        table = record.tidy(level)
        if simultaneous:
            table = simultaneous_limits(table, record.variance.reported(), level)
        labels = pd.Index(list(groups), name=by)
        is_dated = self._record.staggered["is_dated"] and by in ("cohort", "period")
        table = table.reindex(record.terms).set_axis(pd.to_datetime(labels) if is_dated else labels)
        return printable(table, self._variance.caveat)

    def averages(
        self,
        by: str = "overall",
        scale: str = "log",
        *,
        pool: Pools = None,
        skip_undefined: bool = False,
    ) -> Fit:
        """The averages of `aggregate` as a fit without rows, for tables, tests and saving."""
        return self._averaged(by, scale, self._groups(by, pool, skip_undefined), skip_undefined)

    def pretrend_test(self, by: str = "cell") -> HypothesisTest:
        """Wald's test that there is no effect before treatment, beyond any anticipation.

        Only never-treated controls give such estimates, so other fits are made again with those.

        Args:
            by: `"cell"`, or `"event"` to test the averages, which suits small cohorts better.
        """
        require_choice("by", by, ("cell", "event"))
        if self._record.staggered["control"] != "never":
            return self._with_never_treated().pretrend_test(by)
        groups: Groups = {}
        for at in self._counted_cells:
            if (cell := self._cells[at])["is_before"]:
                groups.setdefault(at if by == "cell" else cell["event"], []).append(at)
        if not groups:
            raise SpecificationError("No cohort has two untreated periods, so there is no test.")
        defined = {label: cells for label, cells in groups.items() if self._flaw(cells) is None}
        if len(defined) < len(groups):
            lost = len(groups) - len(defined)
            warn(f"{lost:,} of the estimates before treatment do not exist, and are not tested.")
        test = self.wald(R=self._gradients(defined))
        null = f"the {len(defined):,} effects before treatment, by {by}, are all zero"
        return replace(test, title=test.title.replace("Wald", "Pre-trend"), hypotheses=(null,))

    def summary(self, level: float = 0.95, *, irr: bool = False) -> Summary:
        """The overall effect, those by event time, and the formula's own regressors."""
        whole = summarise(self._whole, level, irr)
        with silenced():
            parts = [self.averages(by)._record for by in ("overall", "event")]
        rows = [part.tidy(level, irr).reindex(part.terms) for part in parts]
        controls = [
            name for name in self._record.staggered["controls"] if name in self._record.estimates
        ]
        table = pd.concat([*rows, self.tidy(level, irr=irr).loc[controls]])
        notes = [f"Effects are {SCALES['log']}, over {len(self._cells):,} cells that tidy() lists."]
        if self._record.family == LINEAR:
            notes[0] = notes[0].replace("the log of ", "")
        elif "overall" in parts[0].estimates:
            b, low, high = 100 * np.expm1(
                parts[0].tidy(level)[["estimate", "lower", "upper"]].iloc[0]
            )
            notes.append(f"Overall, that is {b:+.2f}% ({low:+.2f}% to {high:+.2f}%).")
        notes += [note for note in parts[1].warnings if note not in whole.notes]
        notes += [note for note in whole.notes if not note.startswith("G*")]
        tables = [coefficient_rows(table, level, "IRR" if irr else "Estimate"), *whole.tables[1:]]
        statistics = [row for row in whole.statistics if not row[0].startswith(("Wald", "Prob"))]
        return replace(whole, statistics=statistics, tables=tables, notes=notes)

    def margins(self, *variables: object, **options: object) -> NoReturn:
        """Refused, since `aggregate` gives this model's average effects."""
        raise SpecificationError(
            'For the effects in a staggered fit, use aggregate(scale="level").'
        )

    def _new_table(self, new: object, with_effects: bool) -> object:
        """Rows keep the timing of the fit, so another one must not pass in silence."""
        from hdfe_pml.design.dataset import index_of
        from hdfe_pml.design.tables import Table

        assert self._call is not None
        given, table = self._call.arguments, Table.of(new)
        column = given.get("cohort") or given["treatment"]
        if column in table.names():
            ids = [*self._record.staggered["unit"], given["time"]]
            columns = list(dict.fromkeys([*ids, column]))
            ours, theirs = (
                t.load(columns, ids).drop_duplicates() for t in (self._call.table, table)
            )
            seen, same = (index_of(theirs[c]).isin(index_of(ours[c])) for c in (ids, columns))
            if (seen & ~same & theirs[column].notna()).any():
                raise SpecificationError(
                    f"{column!r} differs from the fit's, whose timing predict() keeps. For the "
                    'effect of the treatment, use aggregate(scale="level").'
                )
        return new

    def _with_never_treated(self) -> "StaggeredFit":
        rows, call = rows_of(self, "With not-yet-treated controls, pretrend_test()"), self._call
        assert call is not None
        changes = {
            "control": "never",
            "cluster": None,
            "vcov": rows.kind,
            "convention": rows.convention,
        }
        with silenced():
            return call.repeated(**changes)

    def _groups(self, by: str, pool: Pools, skips: bool = False) -> Groups:
        require_choice("by", by, GROUPINGS)
        ranges = _checked(pool, by)
        groups: Groups = {}
        order = "event" if by == "overall" else by
        for at in sorted(self._counted_cells, key=lambda at: self._cells[at][order]):
            cell = self._cells[at]
            if (by == "event" or cell["event"] >= 0) and not (skips and self._flaw([at])):
                label: Any = "overall" if by == "overall" else cell[by]
                label = next((name for name, low, high in ranges if low <= label <= high), label)
                groups.setdefault(label, []).append(at)
        if not groups:
            raise SpecificationError("No treated cell has an estimate. See the fit's notes.")
        return groups

    def _flaw(self, group: Sequence[int]) -> str | None:
        """Why an average has no estimate."""
        cells = [self._cells[at] for at in group]
        if lost := [cell for cell in cells if cell["probe"] is None]:
            return f"{SEPARATED}: no finite estimate, for zeros or lone rows in {_named(lost)}"
        if (
            abs(np.average([c["probe"] for c in cells], weights=[c["weight"] for c in cells]))
            > VISIBLE
        ):
            return f"not identified, for {_named([c for c in cells if abs(c['probe']) > VISIBLE])}"
        return None

    def _gradients(self, groups: Groups) -> Floats:
        places = {name: at for at, name in enumerate(self._record.estimates)}
        matrix = np.zeros((len(groups), len(places)))
        for row, group in zip(matrix, groups.values(), strict=True):
            cells = [self._cells[at] for at in group]
            mass = sum(cell["weight"] for cell in cells) or math.inf
            for cell in cells:
                for term, mean in cell["terms"].items():
                    row[places[term]] += mean * cell["weight"] / mass
        return matrix

    def _averaged(self, by: str, scale: str, groups: Groups, skips: bool) -> Fit:
        require_choice("scale", scale, SCALES)
        named = {(by if by == "overall" else f"{by}::{label}"): g for label, g in groups.items()}
        omitted = {name: flaw for name, group in named.items() if (flaw := self._flaw(group))}
        defined = {name: group for name, group in named.items() if name not in omitted}
        values, variance = self._estimates(defined, scale)
        doubts = []
        if omitted:
            reason = next(iter(omitted.values()))
            doubts.append(
                f"There is no average for {in_words(list(omitted))} ({reason}). "
                "To leave such cells out, give skip_undefined=True."
            )
        if bare := [name for name, flag in zip(defined, variance.missing, strict=True) if flag]:
            doubts.append(f"There is no standard error for {in_words(bare)}: {NO_ERROR}")
        for doubt in doubts:
            warn(doubt)
        if skipped := [self._cells[at] for at in self._counted_cells if skips and self._flaw([at])]:
            doubts.append(f"The averages leave out {_named(skipped)}, which have no estimate.")
        levels = {
            str(label): min(self._cells[at]["event"] for at in g) for label, g in groups.items()
        }
        levels = {str(event): event for event in self._record.staggered["references"]} | levels
        record = replace(
            self._counted,
            details=(*self._record.details, f"Averages: {SCALES[scale]}"),
            terms=tuple(named),
            estimates=dict(zip(defined, values.tolist(), strict=True)),
            omitted=omitted,
            stand_ins=(),
            levels={"event": tuple(sorted(levels, key=levels.__getitem__))}
            if by == "event"
            else {},
            variance=variance,
            warnings=(*self._record.warnings, *doubts),
            staggered={"scale": scale},
        )
        return Fit(record)

    def _estimates(self, groups: Groups, scale: str) -> tuple[Floats, Variance]:
        if scale != "log" and groups:
            from hdfe_pml.analysis.cell_effects import CellEffects

            effects = CellEffects(rows_of(self, f"The {scale} scale"))
            return effects.in_levels(list(groups.values()), scale == "proportional")
        variance, matrix = self._record.variance, self._gradients(groups)
        degrees = variance.degrees and self._degrees_of_averages(groups, variance.degrees)
        return matrix @ self.coef().to_numpy(), variance.combined(matrix)._replace(degrees=degrees)

    def _degrees_of_averages(self, groups: Groups, of_cells: Degrees) -> Degrees:
        known, keys = self._known_degrees, list(map(tuple, groups.values()))
        new = {key: list(key) for key in keys if key not in known}
        known = known | dict(
            zip(new, self._degrees_of_each(self._gradients(new)).each, strict=True)
        )
        return Degrees(tuple(known[key] for key in keys), of_cells.is_exact)


def _named(cells: Sequence[Mapping[str, Any]]) -> str:
    return (
        in_words([f"cohort {cell['cohort']} in {cell['period']}" for cell in cells])
        if cells
        else "some cells"
    )


def _checked(pool: Any, by: str) -> list[tuple[str, float, float]]:
    """Each range's label and ends."""
    if pool is None:
        return []
    ranges = list[tuple[str, float, float]]()
    for ends in pool if isinstance(pool, list | tuple) and by == "event" else [None]:
        if (
            not isinstance(ends, list | tuple)
            or len(ends) != 2
            or not all(isinstance(e, Integral | None) for e in ends)
        ):
            raise SpecificationError(
                'pool needs by="event", and ranges such as [(None, -4), (4, None)].'
            )
        low, high = (
            -math.inf if ends[0] is None else ends[0],
            math.inf if ends[1] is None else ends[1],
        )
        if low > high or any(low <= last and first <= high for _, first, last in ranges):
            raise SpecificationError("The ranges in pool must each run upwards, and not overlap.")
        open_ended = f">={low}" if ends[1] is None else f"<={high}"
        ranges.append((open_ended if None in ends else f"{low} to {high}", low, high))
    return ranges
