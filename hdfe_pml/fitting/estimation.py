"""From a dataset to a converged estimate: sample, existence checks, then IRLS."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.absorb.levels import LevelMap
from hdfe_pml.absorb.pyhdfe_absorber import PyhdfeAbsorber
from hdfe_pml.arrays import Floats, Integers
from hdfe_pml.design.dataset import Dataset
from hdfe_pml.design.model import Model
from hdfe_pml.design.regressors import Encoding
from hdfe_pml.errors import ConvergenceError, DataError, SpecificationError, listed, plural
from hdfe_pml.existence.pruning import PruningRules
from hdfe_pml.existence.sample import Dropped, Omission, Sample, count_reasons
from hdfe_pml.existence.small_means import small_means
from hdfe_pml.fitting.dispersion import Dispersion, Search, family_at
from hdfe_pml.fitting.family import Family, row_weights
from hdfe_pml.fitting.irls import Optimum
from hdfe_pml.fitting.least_squares import Linear
from hdfe_pml.fitting.neighbours import Neighbour
from hdfe_pml.fitting.offsets import offset_advice
from hdfe_pml.fitting.points import Point, Problem
from hdfe_pml.fitting.poisson import Poisson
from hdfe_pml.fitting.presuming import presumed_fit
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.runtime.passes import Shards, each, joined, total
from hdfe_pml.runtime.progress import report


class Settings(NamedTuple):
    """The arguments that every estimator shares, besides the model and the variance."""

    keep_singletons: bool
    checks: frozenset[str]
    solver: Solver


@dataclass(frozen=True)
class Estimation:
    """Everything that the variance and the post-estimation methods work from."""

    dataset: Dataset
    family: Family
    settings: Settings
    encoding: Encoding
    blocks: Shards[Block]
    level_map: LevelMap
    dropped: tuple[Shards[Dropped], ...]
    row_counts: Integers  # by reason
    omitted: dict[int, Omission]
    positions: Integers  # of the regressors kept, among the encoding's
    centres: Floats
    optimum: Optimum
    preconditioner: str
    dispersion: Dispersion | None = None  # at its limits, `family` is Poisson or gamma
    advice: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """Of the estimator."""
        if self.dataset.model.market:
            return "Multinomial"
        return self.family.name if self.dispersion is None else "Negative binomial"

    @property
    def names(self) -> list[str]:
        """Of the regressors kept."""
        names = self.encoding.names
        return [names[position] for position in self.positions]

    @property
    def slopes(self) -> Floats:
        """Their coefficients."""
        return self.optimum.basis @ self.optimum.point.slopes

    def eta(self) -> Shards[Floats]:
        """The linear predictor."""
        return self.optimum.point.eta(self.blocks)

    def regressors(self) -> Shards[Columns]:
        """Those kept, as the user defined them: neither centred nor combined."""
        return each(_original, self.optimum.columns, self.optimum.basis, self.centres)

    def user_weights(self) -> Floats:
        """The rows' weights, or ones, in the order of the blocks."""
        return joined(each(row_weights, self.blocks))


def _original(columns: Columns, basis: Floats, centres: Floats) -> Columns:
    if np.array_equal(basis, np.eye(len(basis))):
        return columns.centred(np.zeros(len(basis)))
    dense = columns.combined(np.linalg.inv(basis)).dense + centres[:, None]
    return Columns.of(dense, range(len(basis)))


def draw_sample(
    dataset: Dataset, settings: Settings, check_only: bool = False, any_sign: bool = False
) -> tuple[Sample, Encoding]:
    """Prune the rows, and evaluate the regressors on those left.

    Categorical regressors take their levels after the pruning, as in Stata. With `check_only`
    they take them before, so that a certificate can be evaluated on the pruned rows too.
    """
    model = dataset.model
    report("reading the data")
    blocks = dataset.arrange(non_negative=not any_sign)
    if not any_sign and not total(_positives, blocks):
        rows = plural(total(len, blocks), "usable row")
        raise DataError(
            f"The outcome {model.outcome.text!r} is zero in all {rows}, "
            "so no estimate exists. Check the column, and any filter on the rows."
        )
    singletons = not settings.keep_singletons and any(effect.intercept for effect in model.effects)
    rules = PruningRules(singletons, "fe" in settings.checks, model.is_frequency_weighted)
    method = "auto" if settings.solver.method == "pyhdfe" else settings.solver.method
    level_map, fewest = LevelMap.of(dataset.layout, blocks), 1 if check_only else 2
    sample = Sample(blocks, level_map, rules, model.has_intercept, method, fewest, any_sign)
    del blocks
    if check_only:
        encoding, columns = dataset.regressors(sample.blocks)
        columns = each(Columns.keeping, columns, sample.prune())
    else:
        sample = dataset.memo.once((dataset.key, rules, method, any_sign), sample.pruned).fresh()
        encoding, columns = dataset.regressors(sample.blocks)
    _require_distinct(encoding, model.has_intercept)
    report("checking separation and collinearity")
    sample.take(columns, len(encoding.names))
    return sample, encoding


def estimate(dataset: Dataset, family: Family | Dispersion, settings: Settings) -> Estimation:
    """Fit a family to the rows on which its estimate exists."""
    model = dataset.model
    if settings.solver.method == "pyhdfe" and (
        not model.absorbed or any(effect.slopes for effect in model.effects)
    ):
        raise SpecificationError('pyhdfe absorbs intercepts only. Use Solver(method="auto").')
    sample, encoding = draw_sample(dataset, settings, any_sign=not family.has_log_link)
    if isinstance(family, Linear):
        problem, solved = _linear_fit(sample, model, settings, family)
        sample, advice = problem.sample, None
    else:
        key, memo = ("neighbour", dataset.key, settings), dataset.memo
        neighbour = None if memo.leads else (memo.values or {}).get(key)
        problem, poisson = _poisson_fit(sample, model, settings, neighbour, encoding.names)
        sample = problem.sample
        if memo.leads:
            names = [encoding.names[position] for position in sample.positions]
            memo.once(key, lambda: Neighbour(names, sample.centres, poisson, problem.absorber))
        advice = offset_advice(problem, model, poisson)
        try:
            solved = solve(problem, family, poisson)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error} {advice or ''}".strip(), error.history) from None
    counts = dataset.left_out + sum(total(count_reasons, step) for step in sample.dropped)
    counts[0] = total(len, sample.blocks)
    return Estimation(
        dataset,
        solved.family,
        settings,
        encoding,
        sample.blocks,
        sample.level_map,
        tuple(sample.dropped),
        counts,
        sample.omitted,
        sample.positions,
        sample.centres,
        solved.optimum,
        problem.absorber.description,
        solved.dispersion,
        (
            *filter(None, [advice]),
            *_centring_advice(sample, encoding, dataset),
            *solved.optimum.notes,
        ),
    )


def _centring_advice(sample: Sample, encoding: Encoding, dataset: Dataset) -> Iterator[str]:
    if dataset.blurred_slopes:
        yield (
            f"The absorbed slopes on {listed(dataset.blurred_slopes)} differ from each other or "
            "from a constant in their last digits only, so some may be lost or inexact. Centre the "
            "variable before taking powers, as in (year - 2000)**3."
        )
    near = [
        encoding.names[position]
        for position, why in sample.omitted.items()
        if (why.partners or dataset.slope_loadings) and not why.is_exact
    ]
    if near:
        yield (
            f"The collinearity of {listed(near)} holds to about seven digits, but not exactly. "
            "That happens with single-precision data, and with powers or products of a variable "
            "far from zero, such as a calendar year. In the second case, centre the variable to "
            "keep the term."
        )


class Solved(NamedTuple):
    """A converged fit, with whatever its family took from the data."""

    family: Family
    optimum: Optimum
    dispersion: Dispersion | None = None


def problem_of(sample: Sample, solver: Solver) -> Problem:
    """The sample as it now stands, with the absorber that the solver asks for."""
    absorber = sample.absorber
    if solver.method == "pyhdfe":
        absorber = PyhdfeAbsorber(sample.blocks, sample.level_map)
    return Problem(sample, sample.blocks, absorber, solver)


def solve(
    problem: Problem,
    wanted: Family | Dispersion,
    poisson: Optimum | None = None,
    near: Point | None = None,
) -> Solved:
    """A log link starts from the Poisson fit, and that from a point `near` it, if there is one."""
    if isinstance(wanted, Linear):
        linear = wanted.measured_on(problem)
        return Solved(linear, linear.fit(problem, None))
    poisson = poisson or Poisson().first_fit(problem, near)
    if isinstance(wanted, Dispersion):
        search = Search(problem, poisson)
        chosen = search.choose(wanted)
        return Solved(family_at(chosen.alpha), search.fit_at(chosen.alpha), chosen)
    family = wanted.measured_on(problem)
    return Solved(family, family.fit(problem, poisson))


class _SmallMeans(Exception):
    """Stops a fit in which ppmlhdfe's `mu` rule has flagged some rows."""

    def __init__(self, flags: Shards[Floats]) -> None:
        self.flags = flags


def _checked_problem(sample: Sample, model: Model, settings: Settings) -> Problem:
    if (certificate := sample.settle(settings.checks)) is not None:
        sample.drop_separated(certificate)
    if not model.absorbed and not len(sample.positions):
        raise SpecificationError(
            "The model has nothing to estimate. Add a regressor or an intercept."
        )
    return problem_of(sample, settings.solver)


def _linear_fit(
    sample: Sample, model: Model, settings: Settings, family: Linear
) -> tuple[Problem, Solved]:
    linear = family.measured_on(problem_of(sample, settings.solver))
    if model.absorbed and (proved := presumed_fit(sample, settings.solver, linear)):
        return proved[0], Solved(linear, proved[1])
    problem = _checked_problem(sample, model, settings)
    return problem, Solved(linear, linear.fit(problem, None))


def _poisson_fit(
    sample: Sample,
    model: Model,
    settings: Settings,
    neighbour: Neighbour | None,
    names: Sequence[str],
) -> tuple[Problem, Optimum]:
    """Under weaker checks than the exact one, the fit itself may show separation."""
    checks, solver = settings.checks, settings.solver
    near = neighbour and partial(neighbour.start, names)
    if model.absorbed and "exact" in checks and (proved := presumed_fit(sample, solver, near=near)):
        return proved
    problem = _checked_problem(sample, model, settings)
    while True:
        watch = partial(_watch_means, sample.blocks) if "mu" in checks else None
        try:
            optimum = Poisson().first_fit(problem, watch=watch)
            if watch is not None:
                watch(optimum.point, optimum.point, None)
        except _SmallMeans as stop:
            sample.drop_separated(stop.flags)
            problem = problem_of(sample, solver)
            continue
        except ConvergenceError as error:
            if "exact" not in checks:
                _refuse_if_separated(sample, error.history)
            advice = offset_advice(problem, model, None)
            raise ConvergenceError(f"{error} {advice or ''}".strip(), error.history) from None
        # Far enough along a separating direction, the score equations hold to any tolerance.
        if "exact" not in checks and small_means(
            sample.blocks, optimum.point.eta(sample.blocks), strict=False
        ):
            _refuse_if_separated(sample, optimum.history)
        return problem, optimum


def _watch_means(blocks: Shards[Block], before: Point, point: Point, _: object) -> None:
    is_settled = before.loss - point.loss <= 1e-9 * point.loss_scale
    if is_settled and (flags := small_means(blocks, point.eta(blocks), strict=True)):
        raise _SmallMeans(flags)


def _refuse_if_separated(sample: Sample, history: tuple[object, ...]) -> None:
    count = sample.count_separated()
    if count:
        raise ConvergenceError(
            f"The estimates do not exist: {plural(count, 'row')} with a zero outcome can be fitted "
            'perfectly, and the checks asked for left them in. Use separation="exact".',
            history,
        )


def _positives(block: Block) -> int:
    return int(np.count_nonzero(block.y))


def _require_distinct(encoding: Encoding, has_intercept: bool) -> None:
    seen = {"Intercept"} if has_intercept else set()
    for name in encoding.names:
        if name in seen:
            raise SpecificationError(
                f"Two coefficients would be named {name!r}. Rename the column, or remove one term."
            )
        seen.add(name)
