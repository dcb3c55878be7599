"""Log-linear gravity with multilateral resistance in place of fixed effects (Fally 2015)."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hdfe_pml.analysis.intervals import coefficient_table
from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.design.formula import parse_formula
from hdfe_pml.design.matrix import as_dense
from hdfe_pml.design.model import Model
from hdfe_pml.errors import DataError, SpecificationError, plural, require_choice, whole_number
from hdfe_pml.gravity.arguments import require_bootstrap_draws
from hdfe_pml.gravity.resistance.fitted_worlds import logged_column
from hdfe_pml.gravity.resistance.solving import Resistance, solve_resistance, totals
from hdfe_pml.gravity.resistance.structural_steps import System, TwoWay, estimate, evaluate
from hdfe_pml.gravity.tables.sources import Data
from hdfe_pml.gravity.tables.worlds import By, Ids, World, naming, split_worlds
from hdfe_pml.runtime.blas import single_threaded_blas

_TITLES = {
    "iterated": "Structurally iterated least squares",
    "constrained": "Least squares under the resistance constraints",
}
_Sizes = tuple[str, str | None, str | None]  # the columns of flows, output and spending


@dataclass(frozen=True, repr=False, eq=False)
class StructuralFit:
    """What `structural_ols` gives for a `formula` and a `method`, after so many `iterations`.

    `nobs` counts the positive flows and `zeros` the others, and `rss` is in logs.
    """

    formula: str
    method: str
    nobs: int
    zeros: int
    rss: float
    iterations: int
    _coefficients: pd.Series
    _draws: pd.DataFrame
    _table: pd.DataFrame  # what `solve_resistance` needs
    _roles: dict[str, Any]

    def coef(self) -> pd.Series:
        """The coefficients, with `Intercept` last."""
        return self._coefficients.copy()

    def vcov(self) -> pd.DataFrame:
        """The covariance of the bootstrap draws. NaN without draws."""
        names = self._coefficients.index
        return self._draws.cov() if len(self._draws) else pd.DataFrame(np.nan, names, names)

    def se(self) -> pd.Series:
        """The bootstrap standard errors."""
        return pd.Series(np.sqrt(np.diag(self.vcov())), self._coefficients.index, name="std_error")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, errors, z, p-values and normal limits at a confidence `level`."""
        return coefficient_table(self.coef(), self.se(), level, exponentiate=False)

    def resistance(self, reference: Hashable, theta: float | None = None) -> Resistance:
        """The resistances at the estimates, and flows that add up to output and spending.

        Args:
            reference: The country whose inward resistance is 1.
            theta: The trade elasticity, which turns the terms into indexes.
        """
        return solve_resistance(self._table, reference=reference, theta=theta, **self._roles)

    def __repr__(self) -> str:
        draws = len(self._draws)
        errors = f"{draws:,} wild bootstrap draws, clustered by pair"
        return (
            f"{_TITLES[self.method]}: {self.formula}\n"
            f"{plural(self.nobs, 'positive flow')}; {plural(self.zeros, 'zero')} left out of the "
            f"squares\nStandard errors: {errors if draws else 'none'}\n"
            f"{self.tidy().to_string(float_format='{:.4f}'.format, index_names=False)}"
        )


def structural_ols(
    formula: str,
    data: Data,
    *,
    method: str = "iterated",
    exporter: str = "exporter",
    importer: str = "importer",
    by: By = None,
    output: str | None = None,
    spending: str | None = None,
    draws: int = 200,
    seed: int = 0,
) -> StructuralFit:
    """Least squares in logs, with resistances that solve the structural equations.

    Args:
        formula: Such as `"log(trade) ~ log(dist) + border"`, without effects.
        data: A table or file with a row for every pair, zeros and home sales included.
        method: "iterated" (Head and Mayer 2014) makes the residuals orthogonal to the regressors.
            "constrained" (Anderson and van Wincoop 2003) minimises their sum of squares.
        exporter: The column of sellers.
        importer: The column of buyers.
        by: Columns such as the year. Groups share the slopes, and have their own resistances.
        output: The column with the exporter's output. By default, the sum of its flows.
        spending: With `output`, the column with the importer's spending.
        draws: Of the bootstrap. 0 gives no standard errors.
        seed: Of the bootstrap.
    """
    require_choice("method", method, _TITLES)
    if (output is None) != (spending is None):
        raise SpecificationError("Give both output and spending, or neither.")
    require_bootstrap_draws(draws)
    whole_number("seed", seed, 0)
    model, ids = parse_formula(formula), Ids.of(exporter, importer, by)
    flow = _flow_column(model)
    frame = ids.load(data, [flow, output, spending], model.columns)
    names, regressors = _regressors(model, frame)
    units = np.where(np.ptp(regressors, axis=1) > 0, regressors.std(axis=1), 1)
    standard = (regressors - regressors.mean(axis=1, keepdims=True)) / units[:, None]
    systems = _systems(frame, ids, standard, (flow, output, spending))
    constrained, scale = method == "constrained", np.append(units, 1)
    with single_threaded_blas():
        slopes = _fixed_effect_slopes(systems, names)
        state, iterations = estimate(systems, evaluate(systems, np.append(slopes, 0)), constrained)
        samples = _wild_samples(systems, slopes, output is not None, seed)
        drawn = np.empty((draws, len(scale)))
        for draw, sample in enumerate(islice(samples, draws)):
            with naming({"bootstrap draw": draw + 1}):
                drawn[draw] = estimate(sample, state, constrained)[0].coefficients
    terms = pd.Index([*names, "Intercept"], name="term")
    coefficients = pd.Series(state.coefficients / scale, terms, name="estimate")
    sizes = {"flow": flow} if output is None else {"output": output, "spending": spending}
    table = frame[list(dict.fromkeys([exporter, importer, *ids.by, *sizes.values()]))].copy()
    openness = max(table.columns, key=len) + "_openness"
    table[openness] = np.exp(coefficients.to_numpy()[:-1] @ regressors)
    roles = {"exporter": exporter, "importer": importer, "by": ids.by, "openness": openness}
    nobs = int(sum(system.weights.sum() for system in systems))
    facts = model.text, method, nobs, len(frame) - nobs, state.squares, iterations
    resampled = pd.DataFrame(drawn / scale, columns=terms)
    return StructuralFit(*facts, coefficients, resampled, table, roles | sizes)


def _flow_column(model: Model) -> str:
    if model.offsets:
        raise SpecificationError(
            "structural_ols estimates every cost, and takes no offset(). Make it a regressor."
        )
    flow = logged_column(model)
    if flow is None or model.effects or not model.wants_constant or not model.regressors.variables:
        raise SpecificationError(
            "Write the formula as in 'log(trade) ~ log(dist) + border': the log of a column, some "
            "regressors and the constant. The resistances take the place of any effects."
        )
    return flow


def _regressors(model: Model, frame: pd.DataFrame) -> tuple[list[str], Floats]:
    """Resistances sum over every route, so each needs its costs, even one without trade."""
    for name in model.regressors.variables:
        if gaps := frame[name].isna().sum():
            raise DataError(f"{name!r} is missing in {plural(gaps, 'row')}. Every pair needs it.")
    encoding, columns = model.regressors.learn(frame, None, True)
    values = np.array([as_dense(column, len(frame)) for column in columns], np.float64)
    for name, column in zip(encoding.names, values, strict=True):
        if gaps := (~np.isfinite(column)).sum():
            raise DataError(f"{name!r} is not finite in {plural(gaps, 'row')}. Correct them.")
    return list(encoding.names), values


def _systems(frame: pd.DataFrame, ids: Ids, regressors: Floats, sizes: _Sizes) -> list[System]:
    worlds, sides, systems = split_worlds(frame, ids), [ids.exporter, ids.importer], []
    clusters = frame[sides].astype(str).reset_index(drop=True).groupby(sides).ngroup().to_numpy()
    for world in worlds:
        with naming(world.key):
            systems.append(_system(world, regressors, clusters, sizes))
    return systems


def _system(world: World, regressors: Floats, clusters: Integers, sizes: _Sizes) -> System:
    pairs, flow = world.pairs, sizes[0]
    flows = pairs.matrix(world.frame[flow], "flow")
    sales, purchases = totals(world, *sizes)
    if (idle := (flows > 0) & ~np.outer(sales > 0, purchases > 0)).any():
        raise DataError(
            f"There is trade without output or spending in {pairs.describe(pairs.gather(idle))}. "
            "Correct the totals."
        )
    active = np.ix_(sales > 0, purchases > 0)
    rows, flows = pairs.spread(world.rows)[active].astype(int), flows[active]
    logs, weights = np.log(np.where(flows > 0, flows, 1)), (flows > 0).astype(float)
    stack = np.ascontiguousarray(regressors[:, rows])
    return System(stack, logs, weights, sales[sales > 0], purchases[purchases > 0], clusters[rows])


def _fixed_effect_slopes(systems: Sequence[System], names: list[str]) -> Floats:
    """The start. A regressor that these effects absorb would cancel against the resistances."""
    gram = np.zeros((len(names) + 1,) * 2)
    for system in systems:
        values = np.concatenate([system.regressors, system.log_flows[None]])
        left = (TwoWay(system.weights).residuals(values) * system.weights).reshape(len(gram), -1)
        gram += left @ left.T
    gram /= max(sum(system.weights.sum() for system in systems), 1)
    remaining = gram.copy()
    for place, name in enumerate(names):
        column = remaining[place]
        if column[place] < 1e-11:
            raise DataError(
                f"On the positive flows, {name!r} is a combination of earlier regressors and of "
                "exporter and importer terms, which the resistances absorb. Remove it."
            )
        remaining = remaining - np.outer(column, column / column[place])
    return np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])


def _wild_samples(
    systems: Sequence[System], slopes: Floats, totals_given: bool, seed: int
) -> Iterator[list[System]]:
    """Flip the signs of the fixed-effect residuals by pair, and sum the new flows to new totals.

    Resampling pairs would miss the noise in the totals, and the structural residuals hide it.
    """
    rng, count = np.random.default_rng(seed), 1 + max(system.clusters.max() for system in systems)
    noises = []
    for system in systems:
        rest = system.log_flows - np.tensordot(slopes, system.regressors, 1)
        noises.append(TwoWay(system.weights).residuals(rest[None])[0] * system.weights)
    used = sum(system.weights.sum() for system in systems)
    free = used - len(slopes) - sum(sum(system.weights.shape) - 1 for system in systems)
    if free <= 0:
        raise DataError("There are too few positive flows for a bootstrap. Pass draws=0.")
    while True:
        signs, sample = rng.choice([-1, 1], count) * np.sqrt(used / free), []
        for system, noise in zip(systems, noises, strict=True):
            change = (signs[system.clusters] - 1) * noise
            drawn = system._replace(log_flows=system.log_flows + change)
            if not totals_given:
                flows = np.exp(drawn.log_flows) * system.weights
                drawn = drawn._replace(output=flows.sum(axis=1), spending=flows.sum(axis=0))
            sample.append(drawn)
        yield sample
