"""From a command's text to a model, and to the columns that the model needs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.design.expressions import Expression
from hdfe_pml.design.formula import as_term, checked_clusters
from hdfe_pml.design.model import Effect, Model, merge_effects
from hdfe_pml.design.panels import Panel
from hdfe_pml.design.subsets import STATA_SUBSET
from hdfe_pml.design.tables import Table, Workspace, as_floats, case_notes, header_of
from hdfe_pml.errors import SpecificationError, warn
from hdfe_pml.stata.expressions import Node, parse_expression
from hdfe_pml.stata.factors import FactorRegressors
from hdfe_pml.stata.options import Options, parse_options
from hdfe_pml.stata.resampling import NOTE, Resampling
from hdfe_pml.stata.script import read_script
from hdfe_pml.stata.syntax import Line, split_line, split_prefixes
from hdfe_pml.stata.variables import Columns, Variable
from hdfe_pml.stata.varlists import Term, parse_entries, parse_terms, parse_variable, plain_variable
from hdfe_pml.stata.workspace import StataWorkspace, load_variables, numbers_of, rows_in
from hdfe_pml.variance.clustered import Clustered, Unchosen
from hdfe_pml.variance.sandwich import Robust, VarianceKind


class Absorbed(NamedTuple):
    """An effect as it was typed, and the name under which to save it."""

    effect: Effect
    target: str | None

    @property
    def slope_targets(self) -> list[str]:
        """A name for each slope's coefficients."""
        count = len(self.effect.slopes) if self.target else 0
        return [f"{self.target}Slope{number + 1}" for number in range(count)]


@dataclass(frozen=True, kw_only=True)
class Specification:
    """A command that has been understood."""

    line: Line
    options: Options
    model: Model
    absorbed: tuple[Absorbed, ...]
    kind: VarianceKind
    variables: dict[str, Variable]  # by name, all that the command mentions
    condition: Node | None
    weight: Node | None
    start: Variable | None
    panel: Panel | None
    has_xtset: bool
    notes: tuple[str, ...]

    def for_fitting(self, table: Table) -> Workspace:
        """The columns of the model, read once."""
        model = self.model
        ids = set(model.ids).union(*(e.text_columns for e in (self.condition, self.weight) if e))
        numbers = {*model.numbers, *model.regressors.variables} - set(model.regressors.ids)
        frame = load_variables(table, self.variables.values(), self.panel, ids, numbers)
        if self.start is not None:
            as_floats(frame[self.start.name], "starting value")
        self._warn_if_order_matters(frame)
        derived: dict[str, np.ndarray] = {}
        if model.weights is not None and self.weight and self.weight.kind != "variable":
            derived[model.weights] = numbers_of(self.weight, frame, "weight")
        if model.subset is not None:
            derived[STATA_SUBSET] = rows_in(self.line.rows or "f/l", max(len(frame), 1))[
                : len(frame)
            ]
            if self.condition is not None:  # missing is not zero, so it counts as true
                derived[STATA_SUBSET] &= numbers_of(self.condition, frame, "if condition") != 0
        return StataWorkspace(frame.assign(**derived), respelt=table.respelt, origin=table)

    def _warn_if_order_matters(self, frame: pd.DataFrame) -> None:
        nodes = (node for tree in (self.condition, self.weight) if tree for node in tree.walk())
        if self.panel and self.has_xtset and (self.line.rows or any(n.kind == "_n" for n in nodes)):
            columns = list(self.panel.columns)
            if not pd.MultiIndex.from_frame(frame[columns].dropna()).is_monotonic_increasing:
                warn(
                    "'in' and _n count the rows as they are given, but Stata's xtset would sort "
                    f"them first. For its sample, sort the data by {' and '.join(columns)}."
                )

    def for_prediction(self, table: Table, fitted: pd.DataFrame, with_effects: bool) -> Workspace:
        """The columns of the linear predictor, with lags among these rows in the fit's steps."""
        model = self.model
        names = [*model.regressors.variables, *filter(None, (model.offset, model.exposure))]
        names += [name for e in model.effects if with_effects for name in (*e.ids, *e.slopes)]
        variables = [self.variables[name] for name in names]
        panel = self.panel if any(variable.operator for variable in variables) else None
        names = table.names()
        if panel and (absent := [name for name in panel.columns if not header_of(name, names)]):
            raise SpecificationError(
                f"The model has lags or leads, so new rows need {' and '.join(absent)} too, and "
                "the rows of the neighbouring periods."
            )
        panel = panel and panel.fitted_on(fitted)
        frame = load_variables(table, variables, panel, model.ids, model.numbers)
        return StataWorkspace(frame, origin=table)


def specify(
    command: str, columns: Columns, panel: Panel | None, macros: Mapping[str, str]
) -> Specification:
    """Understand a command, given the names in the data."""
    script = read_script(command, macros, columns)
    if script.panel is not None:
        if panel is not None:
            raise SpecificationError("Give xtset, or panel and time, not both.")
        panel = Panel.of(*script.panel)
    prefix, text = split_prefixes(script.command, columns)
    resampling = None if prefix is None else Resampling.of(prefix, columns)
    line = split_line(resampling.with_old_ids(text) if resampling else text)
    options = parse_options(line.options, script.has_macros)
    terms = parse_terms(line.variables, columns)
    outcome = plain_variable(terms[0], "outcome")
    absorbed, absorbed_terms = _absorbed(options, columns)
    cluster_terms = parse_terms(options.cluster or "", columns)
    clusters = _clusters(cluster_terms)
    quoted = [as_term(ids) for ids in clusters]
    kind: VarianceKind = Clustered(quoted, Unchosen("stata")) if clusters else Robust()
    if resampling is not None:
        kind, options = (
            resampling.variance(clusters),
            replace(options, notes=(*options.notes, NOTE)),
        )
    offset, exposure, start = (
        None if text is None else parse_variable(text, columns, role)
        for role, text in (
            ("offset", options.offset),
            ("exposure", options.exposure),
            ("guess", options.start),
        )
    )
    condition, weight = (
        None if text is None else parse_expression(text, columns)
        for text in (line.condition, line.weight)
    )
    variables = [part.variable for term in terms + absorbed_terms + cluster_terms for part in term]
    variables += filter(None, (offset, exposure, start))
    variables += [Variable(name) for name in kind.ids if name in columns]
    variables += [
        v for expression in (condition, weight) if expression for v in expression.variables
    ]
    _require_new_names(options, absorbed, columns)
    weights = None
    if weight is not None:
        weights = weight.value.name if weight.kind == "variable" else f"({line.weight})"
    regressors = FactorRegressors.of(terms[1:])
    if panel is not None:
        ids = tuple(map(columns.spelling, panel.ids))
        panel = Panel(ids, columns.spelling(panel.time), panel.delta)
    model = Model(
        text=line.text,
        outcome=Expression.of_column(outcome.name),
        regressors=regressors,
        effects=merge_effects(item.effect for item in absorbed),
        wants_constant=not absorbed or any(item.effect.intercept for item in absorbed),
        weights=weights,
        weight_type="frequency" if line.weight_type == "fweight" else "probability",
        offset=offset.name if offset else None,
        exposure=exposure.name if exposure else None,
        subset=None if condition is None and line.rows is None else STATA_SUBSET,
        variance_ids=tuple(dict.fromkeys(chain(*clusters, kind.ids))),
    )
    if line.rows == "":
        raise SpecificationError("'in' needs a range of rows, as in 'in 1/100'.")
    return Specification(
        line=line,
        options=options,
        model=model,
        absorbed=tuple(absorbed),
        kind=kind,
        variables={variable.name: variable for variable in variables},
        condition=condition,
        weight=weight,
        start=start,
        panel=panel,
        has_xtset=script.panel is not None,
        notes=(*case_notes(columns.respelt, columns.respelt), *regressors.notes, *options.notes),
    )


def _ids(term: Term, option: str) -> tuple[str, ...]:
    for part in term:
        if part.levels is not None:
            raise SpecificationError(
                f"Single levels such as {part.variable.prefixed(str(part.levels[0]))} are not "
                f"supported in {option}(). Add the indicator to the data as a column."
            )
    return tuple(dict.fromkeys(part.variable.name for part in term if part.is_factor is not False))


def _absorbed(options: Options, columns: Columns) -> tuple[list[Absorbed], list[Term]]:
    absorbed: list[Absorbed] = []
    entries = parse_entries(options.absorb or "", columns)
    for entry in entries:
        effects = []
        for term in entry.terms:
            slopes = tuple(part.variable.name for part in term if part.is_factor is False)
            if len(slopes) > 1:
                raise SpecificationError(
                    f"The product of {' and '.join(slopes)} is not supported as a slope in "
                    "absorb(). Add it to the data as a column."
                )
            effects.append(Effect(_ids(term, "absorb"), slopes, intercept=not slopes))
        grouped = merge_effects(effect for effect in effects if effect.ids)
        # The common slope in a##c.x is spanned by the slopes by level.
        spanned = {slope for effect in grouped for slope in effect.slopes}
        if lone := [e.slopes[0] for e in effects if not e.ids and e.slopes[0] not in spanned]:
            raise SpecificationError(
                f"absorb() cannot take c.{lone[0]} alone. Make it a regressor, or write "
                f"id#c.{lone[0]}."
            )
        if entry.label and len(grouped) > 1:
            raise SpecificationError(f"'{entry.label}=' names several effects. Name each one.")
        for effect in grouped:
            automatic = f"__hdfe{len(absorbed) + 1}__" if options.save_effects else None
            absorbed.append(Absorbed(effect, entry.label or automatic))
    return absorbed, [term for entry in entries for term in entry.terms]


def _clusters(terms: list[Term]) -> tuple[tuple[str, ...], ...]:
    if any(part.is_factor is False for term in terms for part in term):
        raise SpecificationError("A cluster variable cannot be continuous. Remove the c.")
    return checked_clusters(_ids(term, "cluster") for term in terms)


def _require_new_names(options: Options, absorbed: list[Absorbed], columns: Columns) -> None:
    targets = [options.d, options.tagsep, options.zvarname]
    targets += [name for item in absorbed for name in (item.target, *item.slope_targets)]
    for name in filter(None, targets):
        if not re.fullmatch(r"[^\W\d]\w*", name):
            raise SpecificationError(f"{name!r} cannot name a new variable. Give one plain name.")
        is_replaced = name == "_ppmlhdfe_d" or name.startswith("__hdfe")
        if targets.count(name) > 1 or (name in columns and not is_replaced):
            raise SpecificationError(
                f"The variable {name!r} is already defined. Choose a new name."
            )
