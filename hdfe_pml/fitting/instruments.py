"""Poisson with instruments: the additive moments, and the control function's two steps.

Both start from a Poisson fit that has settled the sample.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from hdfe_pml.absorb.absorber import Absorber, Projection, Regression, residuals
from hdfe_pml.absorb.blocks import NO_VALUES, Columns
from hdfe_pml.absorb.moments import spread
from hdfe_pml.arrays import Floats, Mask, scaled_solve
from hdfe_pml.design.joined import JoinedEncoding
from hdfe_pml.errors import ConvergenceError, DataError, in_words, plural
from hdfe_pml.existence.pruning import PruningRules
from hdfe_pml.existence.sample import Sample
from hdfe_pml.fitting.estimation import Estimation, problem_of
from hdfe_pml.fitting.family import row_weights
from hdfe_pml.fitting.history import Iteration
from hdfe_pml.fitting.irls import Optimum
from hdfe_pml.fitting.newton import combined_lanes, recombined, with_lane
from hdfe_pml.fitting.points import (
    Direction,
    Point,
    Problem,
    Stuck,
    evaluated,
    moved,
    reach,
    rescaled,
)
from hdfe_pml.fitting.poisson import Poisson
from hdfe_pml.fitting.refitting import NoEstimate, project, refit, reweighted
from hdfe_pml.runtime.lanes import WIDTH, pack_count
from hdfe_pml.runtime.passes import Shards, each, joined, total
from hdfe_pml.runtime.progress import report

EXOGENOUS, ENDOGENOUS, INSTRUMENT = range(3)
LONGEST_STEP = 3.0
UNRELATED = 1e-12  # a squared canonical correlation of the regressors with the instruments


class Root(NamedTuple):
    """The solution of the additive moments."""

    structural: Estimation  # on the regressors
    instrumented: Estimation  # the same rows and residuals, on what the instruments make of those
    everything: Optimum  # on the regressors and the instruments


class Instrumented:
    """The regressors and instruments that are not collinear, on the rows of a Poisson fit."""

    def __init__(
        self, base: Estimation, encoding: JoinedEncoding, columns: Shards[Columns]
    ) -> None:
        self.base, self.encoding, self._given, owners = base, encoding, columns, encoding.owners
        sample = self._ranked(columns, owners != INSTRUMENT)
        instruments = self._ranked(columns, owners != ENDOGENOUS)
        self.omitted = sample.omitted | base.omitted
        of_instruments = np.flatnonzero(owners != ENDOGENOUS)[instruments.positions]
        self.positions = np.union1d(
            sample.positions, of_instruments[owners[of_instruments] == INSTRUMENT]
        )
        self.roles, self.width = owners[self.positions], len(sample.positions)
        self._require_enough()
        centres = np.zeros(len(owners))
        centres[of_instruments], centres[sample.positions] = instruments.centres, sample.centres
        kept, self.centres = (
            np.isin(np.arange(len(owners)), self.positions),
            centres[self.positions],
        )
        self.columns = each(Columns.selecting, each(Columns.centred, columns, centres), kept)
        self.problem: Problem = problem_of(sample, base.settings.solver)

    def reweighted(self, weights: Floats) -> "Instrumented":
        """On the rows that other weights and the checks leave. Raises if a regressor is lost."""
        base = self.base
        blocks, columns = reweighted(base.blocks, self._given, weights)
        fitted = each(
            Columns.selecting, columns, np.isin(np.arange(len(self.encoding.names)), base.positions)
        )
        again = refit(base, blocks, fitted, base.names, base.slopes)
        again = replace(
            again, encoding=base.encoding, positions=base.positions, omitted=base.omitted
        )
        left = each(np.isin, blocks.field("rows"), again.blocks.field("rows"))
        design = Instrumented(again, self.encoding, each(Columns.keeping, columns, left))
        if lost := sorted(design.omitted.keys() - self.omitted.keys()):
            raise NoEstimate([self.encoding.names[position] for position in lost])
        return design

    def _ranked(self, columns: Shards[Columns], chosen: Mask) -> Sample:
        base, rules = self.base, PruningRules(False, False, False)
        method = base.settings.solver.method.replace("pyhdfe", "auto")
        sample = Sample(
            base.blocks, base.level_map, rules, base.dataset.model.has_intercept, method
        )
        sample.absorber = Absorber(base.blocks, base.level_map, method)
        sample.take(each(Columns.selecting, columns, chosen), int(chosen.sum()))
        sample.check_rank(after_separation=False)
        return sample

    def names(self, role: int) -> list[str]:
        """Of those kept."""
        return [self.encoding.names[at] for at in self.positions[self.roles == role]]

    @property
    def lost_instruments(self) -> list[str]:
        """Those that are collinear with the exogenous regressors, the effects or each other."""
        return [
            name
            for name in self.encoding.parts[INSTRUMENT].names
            if name not in self.names(INSTRUMENT)
        ]

    def _require_enough(self) -> None:
        endogenous, instruments = self.names(ENDOGENOUS), self.names(INSTRUMENT)
        if self.encoding.parts[ENDOGENOUS].names and not endogenous:
            raise DataError(
                f"Nothing is left to instrument: {in_words(self.encoding.parts[ENDOGENOUS].names)} "
                "is collinear with the other regressors and the effects, or separates the zeros. "
                "Absorb fewer, and see check_separation."
            )
        if len(instruments) < len(endogenous):
            lost = self.lost_instruments
            cause = f", since the regressors and effects explain {in_words(lost)}" if lost else ""
            raise DataError(
                f"There are too few instruments: {plural(len(instruments), 'instrument')} for "
                f"{plural(len(endogenous), 'endogenous regressor')}{cause}. Add one for each."
            )

    def first_stage(self, gram: Floats) -> Floats:
        """The coefficients of the regressors on all columns, with zeros on the endogenous ones."""
        inside, scales = (
            np.flatnonzero(self.roles != ENDOGENOUS),
            1 / np.sqrt(np.diag(gram)[: len(self.roles)]),
        )
        scaled = gram[: len(scales), : len(scales)] * scales * scales[:, None]
        stage = np.zeros((len(scales), self.width))
        stage[inside] = np.linalg.solve(
            scaled[np.ix_(inside, inside)], scaled[inside, : self.width]
        )
        explained = stage.T @ scaled @ stage
        if (
            self.width
            and not eigh(explained, scaled[: self.width, : self.width], eigvals_only=True)[0]
            > UNRELATED
        ):
            raise np.linalg.LinAlgError
        return stage * scales[:, None] / scales[: self.width]

    def unrelated(self) -> DataError:
        """The error for a first stage without full rank."""
        return DataError(
            f"The instruments do not move {in_words(self.names(ENDOGENOUS))}, or not each by "
            "itself, given the other regressors and the effects. Use other instruments."
        )

    def start(self) -> Point:
        """The Poisson fit, on all the columns."""
        base, slopes = self.base, np.zeros(len(self.encoding.names))
        slopes[base.positions] = base.slopes
        slopes, point = slopes[self.positions], base.optimum.point
        shift = point.shift + self.centres @ slopes - base.centres @ base.slopes
        projection = self.problem.absorber.zeros(len(slopes) + 1)
        origin = Point.origin(self.problem)._replace(
            columns=self.columns, basis=np.eye(len(slopes))
        )
        return origin._replace(
            projection=projection, shift=float(shift), slopes=slopes, levels=point.levels
        )

    def additive(self) -> Root:
        """Two-stage least squares on the working residuals, again and again.

        No loss is minimised, so only the length of the step says when to stop.
        """
        problem, count, history = self.problem, len(self.roles), list[Iteration]()
        solver, point, change, last = problem.solver, self.start(), 1.0, np.inf
        try:
            point = evaluated(problem, Poisson(), point)
            for number in range(1, solver.max_iterations + 1):
                accuracy = max(min(change**2, 1.0) * 1e-3, solver.inner_tolerance)
                projection = self._projected(point, accuracy, refactor=change > 0.1)
                direction, score = self._step(projection)
                change = reach(problem, point, direction)
                length = min(1.0, LONGEST_STEP / change)
                coefficients = each(with_lane, projection.coefficients, count)
                point = evaluated(
                    problem,
                    Poisson(),
                    moved(point._replace(projection=coefficients), direction, length),
                )
                point = rescaled(problem, Poisson(), point) if change > 1 else point
                history.append(
                    Iteration(number, point.loss, score, length, problem.absorber.passes)
                )
                report(f"iteration {number}, step {change:.1e}")
                is_settled = change <= 10 * solver.tolerance or last <= change <= 1e-6
                if (
                    is_settled
                    and score <= 10 * solver.tolerance
                    and accuracy <= solver.inner_tolerance
                ):
                    return self._root(
                        point, projection._replace(coefficients=coefficients), history
                    )
                last = change
        except (np.linalg.LinAlgError, Stuck, ConvergenceError):
            if not history:
                raise self.unrelated() from None
        raise ConvergenceError(
            f"The moments have no root that {plural(len(history), 'iteration')} could find, as "
            'happens with weak instruments. Try method="control_function", or other instruments.',
            history,
        )

    def _projected(self, point: Point, accuracy: float, refactor: bool) -> Projection:
        weights, response = point.states.field("weights"), point.states.field("response")
        floors = np.zeros(WIDTH * pack_count(len(self.roles) + 1))
        tolerances = np.where(np.arange(len(floors)) < len(self.roles), accuracy, 0)
        floors[len(self.roles) :] = (0.1 * accuracy) ** 2 * point.loss_scale
        with np.errstate(all="ignore"):
            return self.problem.absorber.project(
                Regression(self.columns, weights, response),
                point.projection,
                tolerances,
                floors,
                refactor,
            )

    def _step(self, projection: Projection) -> tuple[Direction, float]:
        count, gram = len(self.roles), projection.gram
        if not (np.isfinite(gram[: count + 1, :count]).all() and (np.diag(gram)[:count] > 0).all()):
            raise np.linalg.LinAlgError
        stage = self.first_stage(gram)
        jacobian, moments = stage.T @ gram[:count, :count] @ stage, gram[count, :count] @ stage
        scales, slopes = 1 / np.sqrt(np.diag(jacobian)), np.zeros(count)
        slopes[: self.width] = scaled_solve(jacobian, moments)
        levels = each(combined_lanes, projection.coefficients, np.append(-slopes, 1))
        score = np.abs(scales * moments).max(initial=0) / np.sqrt(projection.mass)
        return Direction(slopes, levels), float(score)

    def _root(self, point: Point, projection: Projection, history: list[Iteration]) -> Root:
        everything, count, width = (
            Optimum(point, projection, tuple(history)),
            len(self.roles),
            self.width,
        )

        def on(combinations: Floats, columns: Shards[Columns]) -> Estimation:
            coefficients = each(recombined, projection.coefficients, combinations)
            gram = combinations.T @ projection.gram[:count, :count] @ combinations
            narrow = point._replace(
                columns=columns,
                basis=np.eye(width),
                projection=coefficients,
                slopes=point.slopes[:width],
            )
            return replace(
                self.base,
                encoding=JoinedEncoding(self.encoding.parts[:INSTRUMENT]),
                omitted=self.omitted,
                positions=self.positions[:width],
                centres=self.centres[:width],
                optimum=Optimum(
                    narrow,
                    Projection(coefficients, gram, np.zeros(width), projection.mass),
                    tuple(history),
                ),
            )

        stage, regressors = (
            self.first_stage(projection.gram),
            each(Columns.selecting, self.columns, self.roles != INSTRUMENT),
        )
        means = total(Columns.sums, self.columns, point.states.field("weights")) / projection.mass
        # With the regressors' own means, so that the intercept and its error come out right.
        fitted = each(
            Columns.centred,
            each(Columns.combined, self.columns, stage),
            means @ stage - means[:width],
        )
        return Root(on(np.eye(count, width), regressors), on(stage, fitted), everything)

    def partialled(self, weights: Shards[Floats], coefficients: Shards[Floats]) -> Floats:
        """All the columns, less a projection on the effects. As long as the data."""
        effects, identity = self.base.blocks.field("effects"), np.eye(len(self.roles))
        return joined(
            each(residuals, effects, self.columns, weights, NO_VALUES, coefficients, identity)
        )

    @cached_property
    def linear_stage(self) -> tuple[Floats, Floats]:
        """The partialled-out columns and their cross-products, with only the user's weights."""
        weights = each(row_weights, self.base.blocks)
        squares = spread(self.columns, weights).squares
        projection = project(self.base, self.columns, weights, squares)
        return self.partialled(weights, projection.coefficients), projection.gram
