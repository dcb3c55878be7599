"""Partial effects and baseline flows from a fit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from hdfe_pml.analysis.prediction import NewRows
from hdfe_pml.arrays import Floats, symmetric_root
from hdfe_pml.design.tables import Table
from hdfe_pml.errors import DataError, SpecificationError, listed, silenced, unknown_name
from hdfe_pml.gravity.tables.pairs import Pairs
from hdfe_pml.results.fit import Fit, record_of, rows_of
from hdfe_pml.results.record import LINEAR


@dataclass(frozen=True)
class Scenario:
    """The change in each row's log flow, and how it varies with the coefficients."""

    effects: Floats
    differences: Floats  # row by changed regressor
    variance: Floats
    degrees: float | None  # the fewest of their t distributions, if the fit uses those

    @classmethod
    def of(
        cls, fit: Fit, table: Table, changes: Mapping[str, float | str], pairs: Pairs
    ) -> "Scenario":
        """`changes` maps a variable to a number, or to the column that has its new values."""
        fitted = rows_of(fit, "A counterfactual")
        model, encoding = fitted.model, fitted.encoding
        _require_log_scale(fit)
        variables = [*model.regressors.variables, *(n for e in model.offsets for n in e.variables)]
        _check_changes(fit, changes, variables)
        sources = {name: value for name, value in changes.items() if isinstance(value, str)}
        ids = {*model.ids, *(sources[name] for name in model.ids if name in sources)}
        names = list(dict.fromkeys([*variables, *sources.values()]))
        old = table.load(names, ids=ids & set(names))
        new = old.copy()
        for name, value in changes.items():
            new[name] = old[value] if isinstance(value, str) else value
        before, after = (NewRows.of(Table.of(rows), model, encoding, False) for rows in (old, new))
        if (unusable := ~(before.usable & after.usable)).any():
            raise DataError(
                "A regressor is missing, or has a category that the fit did not see, in "
                f"{pairs.describe(unusable)}. Fill in the old and the new values."
            )
        terms, identity = pd.Index(encoding.names), np.eye(len(encoding.names))
        differences = after.regressors_times(identity) - before.regressors_times(identity)
        if (undefined := ~np.isfinite(differences).all(axis=1)).any():
            raise DataError(f"A regressor is infinite in {pairs.describe(undefined)}. Correct it.")
        changed = differences.any(axis=0)
        _require_identified(fit, terms, differences)
        terms, differences = terms[changed], differences[:, changed]
        effects = differences @ fit.coef()[terms].to_numpy() + after.offset - before.offset
        degrees = fit.tidy()["df"][terms].min() if "df" in fit.tidy() and len(terms) else None
        return cls(effects, differences, fit.vcov().loc[terms, terms].to_numpy(), degrees)

    def draw(self, count: int, seed: int) -> Iterator[Floats]:
        """Effects under coefficients from their estimated distribution, normal or t."""
        scales = np.sqrt(abs(self.variance.diagonal()))
        scales[scales == 0] = 1
        correlation = self.variance / np.outer(scales, scales)
        if not np.isfinite(correlation).all() or (np.linalg.eigvalsh(correlation) < -1e-8).any():
            raise DataError(
                "The variance of the changed coefficients is undefined or negative, so there are "
                "no intervals. Choose another with fit.with_vcov(...)."
            )
        root = scales[:, None] * symmetric_root(correlation)
        random = np.random.default_rng(seed)
        noises = random.standard_normal((count, len(scales)))
        if self.degrees is not None:
            noises /= np.sqrt(random.chisquare(self.degrees, (count, 1)) / self.degrees)
        for noise in noises:
            yield self.effects + self.differences @ (root @ noise)


def fitted_flows(fit: Fit, table: Table, observed: pd.Series, pairs: Pairs) -> Floats:
    """The fit's means as a matrix. A zero that it has no mean for stays zero."""
    model = rows_of(fit, "A counterfactual").model
    if model.outcome.column != observed.name or model.market:
        raise SpecificationError(
            f'baseline="fitted" needs a fit that predicts {observed.name!r} in levels. Use '
            "observed flows, or put your own predictions in the flow column."
        )
    zeros = pairs.gather(pairs.matrix(observed, "flow")) == 0
    with silenced("The prediction is NaN"):
        means = fit.predict(table).to_numpy()
    if (unknown := np.isnan(means) & ~zeros).any():
        raise DataError(
            f"The fit has no prediction for {pairs.describe(unknown)}. Fit it to these rows, home "
            "sales and singletons included, or use observed flows."
        )
    return pairs.spread(np.where(np.isnan(means), 0.0, means))


def _require_log_scale(fit: Fit) -> None:
    is_linear = record_of(fit).family == LINEAR
    outcome = fit.formula.partition("~")[0].strip()
    if is_linear != outcome.startswith(("log(", "np.log(")):
        raise SpecificationError(
            f"The coefficients of this fit of {outcome} need not be changes in log flows. Fit the "
            "flow with ppml, or log(flow) with ols."
        )


def _check_changes(fit: Fit, changes: Mapping[str, float | str], variables: list[str]) -> None:
    effects = rows_of(fit, "A counterfactual").model.effects
    for name, value in changes.items():
        if any(name in (*effect.ids, *effect.slopes) for effect in effects):
            raise SpecificationError(
                f"{name!r} is part of an absorbed effect, and cannot be changed. Change a "
                "regressor, or give a column of effects."
            )
        if name not in variables:
            raise unknown_name("regressor variable", name, variables)
        if not isinstance(value, str | Real):
            raise SpecificationError(
                f"The change in {name!r} must be a number or the name of a column, not a "
                f"{type(value).__name__}. Add the new values to the data as a column."
            )


def _require_identified(fit: Fit, terms: pd.Index, differences: Floats) -> None:
    changed = terms[differences.any(axis=0)]
    if omitted := [term for term in changed if term in fit.omitted]:
        raise SpecificationError(
            f"The fit omitted {listed(omitted)} ({fit.omitted[omitted[0]]}), so it does not say "
            "what a change would do. Fit a model that identifies it, or give a column of effects."
        )
    # A regressor that was kept in place of a collinear one carries the effect of both.
    if not rows_of(fit, "A counterfactual").is_identified(differences):
        raise SpecificationError(
            f"The effect of {listed(changed)} cannot be told from that of the omitted "
            f"{listed(fit.omitted)}. Remove from the formula whichever has no effect."
        )
