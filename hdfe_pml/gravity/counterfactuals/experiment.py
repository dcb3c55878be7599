"""What a change in trade costs does to flows, wages, prices and welfare."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from hdfe_pml.arrays import Floats
from hdfe_pml.design.tables import Table
from hdfe_pml.errors import (
    DataError,
    SpecificationError,
    listed,
    prefixed,
    require_choice,
    whole_number,
)
from hdfe_pml.gravity.arguments import require_theta
from hdfe_pml.gravity.counterfactuals.equilibrium import Economy, State, abroad
from hdfe_pml.gravity.counterfactuals.result import Counterfactual
from hdfe_pml.gravity.counterfactuals.scenarios import Scenario, fitted_flows
from hdfe_pml.gravity.tables.labels import position
from hdfe_pml.gravity.tables.pairs import Pairs
from hdfe_pml.gravity.tables.sources import Data
from hdfe_pml.results.fit import Fit
from hdfe_pml.runtime.blas import single_threaded_blas

_DEFICITS = ("additive", "multiplicative", "rescaled")
_FLOW_COLUMNS = ("effect", "baseline", "counterfactual")


def counterfactual(
    data: Data,
    *,
    flow: str,
    exporter: str = "exporter",
    importer: str = "importer",
    theta: float,
    effect: str | None = None,
    fit: Fit | None = None,
    changes: Mapping[str, float | str] | None = None,
    deficits: str = "additive",
    equilibrium: str = "full",
    baseline: str = "observed",
    reference: Hashable = None,
    draws: int | None = None,
    level: float | None = None,
    seed: int | None = None,
) -> Counterfactual:
    """Solve the one-sector gravity model for a change in trade costs.

    Args:
        data: One row for every pair of countries, home sales included.
        flow: The column of flows.
        exporter: The column of sellers.
        importer: The column of buyers.
        theta: The trade elasticity.
        effect: A column with the change in each log flow when all else is held fixed.
        fit: With `changes`, in place of `effect`.
        changes: From regressors to a number, or to the column with their new values.
        deficits: `"additive"` (fixed), `"multiplicative"` (spending moves with the wage) or
            `"rescaled"` (the same, scaled to world output).
        equilibrium: `"full"`, or `"conditional"` to hold output and spending fixed.
        baseline: `"observed"`, or `"fitted"` to start from the fit's means.
        reference: A country whose price index is the numeraire.
        draws: How many draws of the fit's coefficients, for intervals.
        level: Of those intervals (0.95).
        seed: Of those draws (0).
    """
    _check_model(theta, deficits, equilibrium)
    _check_shock(effect, fit, changes, baseline)
    _check_draws(fit, draws, level, seed)
    table, ids = Table.of(data), [exporter, importer]
    numbers = [flow] if effect is None else [flow, effect]
    if not all(isinstance(name, str) for name in ids + numbers):
        raise SpecificationError("flow, exporter, importer and effect must be names of columns.")
    if len({*ids, *numbers}) < len(ids + numbers) or set(ids) & set(_FLOW_COLUMNS):
        raise SpecificationError(
            "flow, exporter, importer and effect must be different columns, and the ids cannot be "
            f"called {listed(_FLOW_COLUMNS)}."
        )
    frame = table.load(ids + numbers, ids=ids, numbers=numbers)
    pairs = Pairs.of(frame, exporter, importer, complete=True)
    flows = pairs.matrix(frame[flow], "flow")
    if fit is None or changes is None:
        scenario, effects = None, pairs.matrix(frame[effect], "effect", signed=True)
    else:
        scenario = Scenario.of(fit, table, changes, pairs)
        effects = pairs.spread(scenario.effects)
        if baseline == "fitted":
            flows = fitted_flows(fit, table, frame[flow], pairs)
    _require_one_world(pairs.countries, flows)
    response = -1 / theta if equilibrium == "full" else 0.0
    economy = Economy(pairs.countries, flows, response, deficits == "additive")
    numeraire = None if reference is None else position(pairs.countries, reference, "country")
    model = _Model(economy, float(theta), deficits, numeraire)
    with single_threaded_blas():
        state = economy.solve(effects)
        notes, intervals = model.notes(state, baseline), None
        if scenario is not None and draws is not None:
            level = 0.95 if level is None else level
            shocks = map(pairs.spread, scenario.draw(draws, seed or 0))
            intervals = _intervals(model, state, shocks, level)
            notes.append(f"{100 * level:g}% intervals from {draws:,} draws of the coefficients.")
    ratios, new_flows = model.outcomes(state)
    by_row = map(pairs.gather, (effects, flows, new_flows))
    rows = frame[ids].assign(**dict(zip(_FLOW_COLUMNS, by_row, strict=True)))
    return Counterfactual(pd.DataFrame(ratios, pairs.countries), rows, intervals, level, (*notes,))


@dataclass(frozen=True)
class _Model:
    """Reads an equilibrium in the chosen numeraire."""

    economy: Economy
    theta: float
    deficits: str
    reference: int | None

    def _spending(self, state: State) -> Floats:
        # Unscaled spending leaves the shares, and so the relative wages, as they are.
        is_unscaled = self.deficits == "multiplicative"
        return self.economy.spending * state.wage if is_unscaled else state.spending

    def outcomes(self, state: State) -> tuple[dict[str, Floats], Floats]:
        """The ratios by country, and the new flows."""
        old, is_full = self.economy, bool(self.economy.wage_response)
        log_prices = -state.log_access / self.theta
        if self.reference is not None:
            log_unit = log_prices[self.reference]
        else:
            log_unit = 0.0 if is_full else np.average(log_prices, weights=old.spending)
        unit = np.exp(log_unit) if is_full else 1.0
        wage, spending = state.wage / unit, self._spending(state) / unit
        prices, flows = np.exp(log_prices - log_unit), state.shares * spending
        outward = np.exp((state.competitiveness - np.log(state.wage)) / self.theta + log_unit)
        before, after = abroad(old.flows), abroad(flows)
        with np.errstate(invalid="ignore", divide="ignore"):  # a country may not export at all
            return {
                "welfare": spending / old.spending / prices,
                "real_wage": wage / prices,
                "wage": wage,
                "spending": spending / old.spending,
                "price_index": prices,
                "outward_resistance": outward,
                "exports": after.sum(axis=1) / before.sum(axis=1),
                "imports": after.sum(axis=0) / before.sum(axis=0),
                "home_share": state.shares.diagonal() * old.spending / old.flows.diagonal(),
            }, flows

    def notes(self, state: State, baseline: str) -> list[str]:
        """The assumptions, in words."""
        is_full = bool(self.economy.wage_response)
        kind = (
            f"Full equilibrium, {self.deficits} deficits" if is_full else "Conditional equilibrium"
        )
        unit = "world output" if is_full else "the average price index"
        if self.reference is not None:
            unit = f"the price index of {self.economy.countries[self.reference]}"
        notes = [f"{kind}, {baseline} flows, theta = {self.theta:g}. The numeraire is {unit}."]
        if not is_full:
            notes.append("Incomes are fixed, so welfare and prices are only relative to it.")
        if self.deficits == "multiplicative":
            excess = self._spending(state).sum() / state.spending.sum() - 1
            notes.append(
                f"Each country's sales differ from its output by {100 * excess:z.2g}%. Rescaled "
                "deficits close this gap."
            )
        return notes


def _intervals(model: _Model, near: State, shocks: Iterable[Floats], level: float) -> pd.DataFrame:
    results = []
    for number, effects in enumerate(shocks, 1):
        # Skipping a draw without an equilibrium would narrow the intervals.
        with prefixed(f"In draw {number} of the coefficients: "):
            results.append(model.outcomes(model.economy.solve(effects, near.competitiveness))[0])
    limits = {
        f"{name}_{side}": np.quantile([result[name] for result in results], share, axis=0)
        for name in results[0]
        for side, share in (("lower", (1 - level) / 2), ("upper", (1 + level) / 2))
    }
    return pd.DataFrame(limits, model.economy.countries)


def _require_one_world(countries: pd.Index, flows: Floats) -> None:
    if len(countries) < 2:
        raise DataError("A counterfactual needs at least two countries.")
    for verb, totals in (("sold", flows.sum(axis=1)), ("bought", flows.sum(axis=0))):
        if (totals == 0).any():
            names = listed(countries[totals == 0])
            raise DataError(f"Nothing is {verb} by {names}. Drop those countries on both sides.")
    if (flows.diagonal() == 0).any():
        raise DataError(
            f"Home sales are zero for {listed(countries[flows.diagonal() == 0])}. Welfare depends "
            "on them: fill in gross output less exports."
        )
    count, groups = connected_components(flows > 0, directed=False)
    if count > 1:
        apart = listed(countries[groups != np.bincount(groups).argmax()])
        raise DataError(
            f"No trade links {apart} to the other countries, so their relative wages are not "
            "determined. Solve each group on its own."
        )


def _check_model(theta: float, deficits: str, equilibrium: str) -> None:
    require_theta(theta)
    require_choice("deficits", deficits, _DEFICITS)
    require_choice("equilibrium", equilibrium, ("full", "conditional"))
    if equilibrium == "conditional" and deficits != "additive":
        raise SpecificationError(
            "deficits does not apply to a conditional equilibrium, which holds spending fixed."
        )


def _check_shock(effect: str | None, fit: Fit | None, changes: object, baseline: str) -> None:
    require_choice("baseline", baseline, ("observed", "fitted"))
    if (effect is None) == (fit is None) or (fit is None) != (changes is None):
        raise SpecificationError("Give either effect, or both fit and changes.")
    if fit is None:
        if baseline == "fitted":
            raise SpecificationError('baseline="fitted" needs a fit. Give fit and changes.')
    elif not isinstance(fit, Fit):
        raise SpecificationError(f"fit must be an estimator's result, not a {type(fit).__name__}.")
    elif not isinstance(changes, Mapping) or not changes:
        raise SpecificationError('changes must map regressors to new values, as in {"rta": 0}.')


def _check_draws(fit: Fit | None, draws: object, level: float | None, seed: object) -> None:
    if draws is None:
        if level is not None or seed is not None:
            raise SpecificationError("level and seed do not apply without draws.")
        return
    if fit is None:
        raise SpecificationError("draws needs a fit, whose variance they come from.")
    if level is not None and not (isinstance(level, Real) and 0 < float(level) < 1):
        raise SpecificationError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    fewest = int(np.ceil(round(2 / (1 - float(level or 0.95)), 6)))  # one draw in each tail
    whole_number("draws", draws, fewest)
    if seed is not None:
        whole_number("seed", seed, 0)
