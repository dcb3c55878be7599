"""Iteratively reweighted least squares, as Newton's method on the coefficients.

The groups' intercepts are profiled out, so a point is just the slopes and the levels'
coefficients. Each iteration projects the regressors and the working residual together, starting
from the last projection, and only as accurately as the distance from the solution warrants.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from hdfe_pml.absorb.absorber import ROUNDING, Absorber, Projection, Regression
from hdfe_pml.absorb.blocks import Block, Columns, Effects
from hdfe_pml.absorb.kernels import within_index
from hdfe_pml.arrays import Floats, reciprocal, smallest_pivot
from hdfe_pml.errors import ConvergenceError
from hdfe_pml.fitting import starting
from hdfe_pml.fitting.families import Damped, Linear
from hdfe_pml.fitting.family import Family, State
from hdfe_pml.fitting.poisson import Poisson
from hdfe_pml.runtime.lanes import WIDTH, packed, unpacked
from hdfe_pml.runtime.passes import Shards, each, field_totals, stream, total
from hdfe_pml.runtime.progress import report
from hdfe_pml.solver import Solver

ILL_CONDITIONED = 1e-5  # a squared pivot below which the columns are orthogonalised
MAX_HALVINGS = 40
LONGEST_RETRY = 30.0
LOSS_SLACK = 1e-11
SWEEP_ABOVE = 0.5  # Newton's method lowers an index by at most 1 a step; rescaling has no limit
REFACTOR_ABOVE = 0.1
WIDE_OFFSET = 30.0


class Iteration(NamedTuple):
    """One line of a fit's history."""

    number: int
    objective: float  # minus the quasi-likelihood, up to a constant
    score_residual: float  # the largest, relative to the weight of its level or regressor
    step_length: float  # 1 for a full Newton step
    passes: int  # over the rows, since the fit began


class Point(NamedTuple):
    """Coefficients, and the state of the rows there."""

    slopes: Floats
    levels: Shards[Floats]
    states: Shards[State]
    loss: float
    loss_scale: float


@dataclass(frozen=True)
class Optimum:
    """A converged fit. Its columns are the regressors, centred, times `basis`."""

    columns: Shards[Columns]
    basis: Floats
    point: Point
    shift: float  # a constant in the index
    projection: Projection  # of the columns, at the final weights
    history: tuple[Iteration, ...]

    def eta(self, blocks: Shards[Block]) -> Shards[Floats]:
        """The linear predictor, offset included."""
        slopes, levels, states = self.point[:3]
        intercepts = states.field("intercepts")
        return each(_eta, blocks, self.columns, slopes, levels, self.shift, intercepts)


class Irls:
    """Fits one model. `watch` sees each point at which the loss has settled, and may raise."""

    def __init__(
        self,
        absorber: Absorber,
        columns: Shards[Columns],
        projection: Shards[Floats],
        width: int,
        family: Family,
        solver: Solver,
        watch: Callable[[Shards[Floats]], None] | None = None,
    ) -> None:
        self.absorber, self.blocks, self.columns = absorber, absorber.blocks, columns
        self.coefficients, self.width = projection, width
        self.family, self.solver, self.watch = family, solver, watch
        self.basis = np.eye(width)
        self.history: list[Iteration] = []
        self.shift = 0.0
        self.is_poisson = isinstance(family, Poisson)  # the shortcuts rest on its score equations
        self.unit = family.unit if isinstance(family, Linear) else 1.0  # of the index
        self.damping = family.damping if isinstance(family, Damped) else 0.0

    def run(self, has_intercept: bool, start: Optimum | None = None) -> Optimum:
        """Iterate to the solution, or raise `ConvergenceError`."""
        self.point = self._start(has_intercept) if start is None else self._resume(start)
        tolerance, drift, previous_change = self.solver.tolerance, np.inf, np.inf
        score, in_trouble = (np.inf if start is None else 0.0), False
        if start is None and self.is_poisson:
            self._rescale_levels()
            self._step_from_outcomes()
        for number in range(1, self.solver.max_iterations + 1):
            if (score > SWEEP_ABOVE and self.is_poisson) or self._is_stalled():
                self._rescale_levels()
            score_before, stiffness = score, min(score, 0.3) if in_trouble else 0.0
            score, projection, accurate = self._direction(stiffness, drift)
            drift = score + (drift if drift <= REFACTOR_ABOVE else 0)
            slopes = self._newton_slopes(projection.gram)
            steps = each(_newton_levels, projection.coefficients, slopes)
            self.coefficients = steps.field("projection")
            change = np.inf
            if score <= tolerance and accurate and not in_trouble and self.damping <= tolerance:
                step = self.absorber.effects, self.columns, slopes, steps.field("levels")
                change = max(stream(_reach, *step, self.point.states.field("weights"))) / self.unit
            loss_before = self.point.loss
            length = self._advance(slopes, steps.field("levels"), score)
            self.history.append(
                Iteration(number, self.point.loss, score, length, self.absorber.passes)
            )
            report(f"iteration {number}, score residual {score:.1e}")
            # Rounding can keep the step from shrinking further. Separation keeps it near 1.
            if change <= 10 * tolerance or previous_change / 2 <= change <= 1e-6:
                final = projection._replace(coefficients=self.coefficients)
                history = tuple(self.history)
                return Optimum(self.columns, self.basis, self.point, self.shift, final, history)
            previous_change = change
            in_trouble = (
                self.is_poisson
                and score > 1e-3
                and (length < 1 or (number > 3 and score > 0.8 * score_before))
            )
            if self.watch and loss_before - self.point.loss <= 1e-9 * self.point.loss_scale:
                self.watch(self.eta())
        raise self._failure(
            f"it reached the cap of {self.solver.max_iterations} iterations with a score residual "
            f"of {score:.1e}, against a tolerance of {tolerance:g}",
            "Raise Solver(max_iterations=...), or look for extreme values in the data.",
        )

    def _is_stalled(self) -> bool:
        """Near the solution, a very light level's error can be too small for a solve to notice."""
        scores = [step.score_residual for step in self.history[-2:]]
        stalled = len(scores) == 2 and max(scores[0] / 2, self.solver.tolerance) < scores[1] < 1e-4
        return stalled and (self.is_poisson or isinstance(self.family, Damped))

    def _direction(self, stiffness: float, drift: float) -> tuple[float, Projection, bool]:
        """As `_project`, with more curvature if there is too little to go by."""
        if stiffness:
            return self._project(each(starting.stiffened, self.point.states, stiffness), np.inf)
        while 0 < self.damping < 1:
            coefficients = self.coefficients
            try:
                with np.errstate(invalid="ignore"):
                    return self._project(self.point.states, drift)
            except (ConvergenceError, np.linalg.LinAlgError):
                if coefficients is not self.coefficients:
                    self.coefficients = self.absorber.zeros(self.width + 1)
                self._damp(max(4 * self.damping, 0.01))
                self.point, drift = self._evaluate(*self.point[:2]), np.inf
        return self._project(self.point.states, drift)

    def _advance(self, slopes: Floats, levels: Shards[Floats], score: float) -> float:
        """Take a step, and trust the observed curvature more or less according to how it went."""
        before = self.damping
        self._damp(min(0.3 * before, score))
        length = self._line_search(slopes, levels)
        if length < 1 and before:
            self._damp(max(3 * before, before / length, 1e-4))
            self.point = self._evaluate(*self.point[:2])
        return length

    def _damp(self, damping: float) -> None:
        if isinstance(self.family, Damped):
            self.damping = min(max(damping, 1e-3 * self.solver.tolerance), 1.0)
            self.family = self.family.damped(self.damping)

    def _start(self, has_intercept: bool) -> Point:
        slopes, levels = np.zeros(self.width), each(starting.no_levels, self.absorber.effects)
        if not self.is_poisson:
            return self._evaluate(slopes, levels)
        extremes = np.array(list(stream(starting.offset_extremes, self.blocks)))
        if extremes[:, 1].max() - extremes[:, 0].min() > WIDE_OFFSET:
            # Start by cancelling what the model can of the offset, or most means would underflow.
            ones, targets = each(np.ones_like, self.blocks.field("y")), self.blocks.field("offset")
            regression = Regression(self.columns, ones, each(np.negative, targets))
            projection = self.absorber.project(regression, self.coefficients, 1e-8)
            slopes = self._newton_slopes(projection.gram)
            levels = each(_newton_levels, projection.coefficients, slopes).field("levels")
        if has_intercept:
            observed, index, rows = total(
                starting.outcome_totals, self.blocks, self.columns, slopes, levels
            )
            self.shift = float(np.log(observed / rows) - index / rows)
        return self._evaluate(slopes, levels)

    def _resume(self, start: Optimum) -> Point:
        self.shift, self.basis = start.shift, start.basis
        return self._evaluate(start.point.slopes, start.point.levels)

    def _evaluate(self, slopes: Floats, levels: Shards[Floats]) -> Point:
        states = each(
            starting.state_at, self.family, self.blocks, self.columns, slopes, levels, self.shift
        )
        loss, scale = field_totals(states, "loss", "loss_scale")
        return Point(slopes, levels, states, loss, scale)

    def eta(self) -> Shards[Floats]:
        """The linear predictor at the latest point, even after a failure."""
        slopes, levels, states = self.point[:3]
        intercepts = states.field("intercepts")
        return each(_eta, self.blocks, self.columns, slopes, levels, self.shift, intercepts)

    def _step_from_outcomes(self) -> None:
        """A first step as if the means were close to the outcomes, which saves two or so more."""
        rows, zeros, mass, on_zeros = total(starting.zero_shares, self.blocks, self.point.states)
        # Zero rows keep the rest of their weight, and need more of it the more they matter.
        kept = np.clip(max((zeros / rows) ** 4, 3 * on_zeros / mass), 0.01, 0.5)
        from_slopes, from_levels, loss = self.point.slopes, self.point.levels, self.point.loss
        del self.point  # evaluating it again takes less memory than holding two states
        at = self.family, self.blocks, self.columns, from_slopes, from_levels, self.shift
        self.point = Point(from_slopes, from_levels, each(_blended_state, 1 - kept, *at), loss, 0)
        projection = self._project(self.point.states, np.inf, rough=True)[1]
        slopes = self._newton_slopes(projection.gram)
        steps = each(_newton_levels, projection.coefficients, slopes)
        self.coefficients, from_slopes = steps.field("projection"), self.point.slopes
        del self.point
        moved = each(_moved, from_levels, steps.field("levels"), 1.0)
        self.point = self._evaluate(from_slopes + slopes, moved)
        if not self.point.loss < loss:
            self.point = self._evaluate(from_slopes, from_levels)

    def _rescale_levels(self) -> None:
        """Match each level's total in turn, as iterative proportional fitting does."""
        level_map = self.absorber.level_map
        for term in range(level_map.layout.intercept_count):
            sums = level_map.share(
                each(starting.term_sums, self.absorber.effects, self.point.states, term)
            )
            self._line_search(np.zeros(self.width), each(starting.log_ratios, sums))

    def _project(
        self, states: Shards[State], drift: float, rough: bool = False
    ) -> tuple[float, Projection, bool]:
        """The score residual, the projection, and whether that is good enough for a variance."""
        width = self.width
        refactor = drift > REFACTOR_ABOVE
        for _ in range(6):
            regression = Regression(self.columns, states.field("weights"), states.field("response"))
            moments = self.absorber.moments(regression, self.coefficients)
            if not np.isfinite(moments.gram[: width + 1, :width]).all() or not moments.mass > 0:
                break
            squares = np.diag(moments.gram)[:width]
            if self.damping and not (squares > 0).all():
                break
            of_slopes = moments.gram[width, :width] * np.sqrt(reciprocal(squares) / moments.mass)
            of_levels = self.absorber.largest_level_mean(moments, width)
            score = max(of_levels, float(np.abs(of_slopes).max(initial=0))) / self.unit
            floors, reductions = self._accuracy(
                1.0 if rough else score, squares, moments.mass, len(moments.gram)
            )
            projection = self.absorber.improve(moments, floors, reductions, refactor)
            gram, refactor = projection.gram[:width, :width], False
            if self.damping and not _is_positive(gram, squares):
                break
            if (np.diag(gram) < 1e-6 * squares).any():  # too few digits are left: measure again
                self.coefficients = each(
                    _newton_levels, projection.coefficients, np.zeros(width)
                ).field("projection")
            elif smallest_pivot(gram) < ILL_CONDITIONED:
                self._orthogonalise(regression, projection)
            else:
                accurate = bool((projection.errors[:width] <= 100 * floors[:width]).all())
                return score, projection, accurate
        raise self._failure(
            "the regressors became collinear or overflowed at the fitted means",
            "Look for extreme values in the regressors and the offset.",
        )

    def _accuracy(
        self, score: float, squares: Floats, mass: float, lanes: int
    ) -> tuple[Floats, Floats]:
        """Squared floors and reductions for each lane: loose far from the solution."""
        tolerance = self.solver.tolerance
        floors, reductions = np.zeros(lanes), np.zeros(lanes)
        floors[: self.width] = max(self.solver.inner_tolerance, 100 * ROUNDING) ** 2 * squares
        floors[self.width] = max(1e-3 * tolerance, ROUNDING) ** 2 * mass * self.unit**2
        if score > tolerance:
            reductions[:] = np.clip(0.3 * score, 1e-4, 0.05) ** 2
        return floors, reductions

    def _orthogonalise(self, regression: Regression, projection: Projection) -> None:
        """Replace nearly collinear columns by combinations on which normal equations are safe."""
        root = self.absorber.triangle(regression, projection.coefficients)[
            : self.width, : self.width
        ]
        pivots = np.diag(root)
        if not (np.abs(pivots) > ROUNDING * np.linalg.norm(root, axis=0)).all():
            return
        root = root / pivots[:, None]
        change = solve_triangular(root, np.eye(self.width))
        self.columns = each(Columns.combined, self.columns, change)
        self.coefficients = each(_combined_lanes, projection.coefficients, change)
        self.basis = self.basis @ change
        self.point = self.point._replace(slopes=root @ self.point.slopes)

    def _newton_slopes(self, gram: Floats) -> Floats:
        width = self.width
        scales = 1 / np.sqrt(np.diag(gram)[:width])
        scaled = gram[:width, :width] * scales * scales[:, None]
        return scales * np.linalg.solve(scaled, scales * gram[width, :width])

    def _line_search(self, slopes: Floats, levels: Shards[Floats]) -> float:
        """Move along a direction, halving the step until the loss does not rise."""
        from_slopes, from_levels, _, loss, scale = self.point
        del self.point, _  # frees the rows' state before the next is made
        length = 1.0
        for attempt in range(MAX_HALVINGS):
            moved = each(_moved, from_levels, levels, length)
            self.point = self._evaluate(from_slopes + length * slopes, moved)
            if self.point.loss <= loss + LOSS_SLACK * (scale + abs(loss)):
                return length
            length /= 2
            if attempt == 0:  # where the curvature all but vanishes, halving alone would not do
                arguments = self.absorber.effects, self.columns, slopes, levels
                length = min(length, self.unit * LONGEST_RETRY / max(stream(_reach, *arguments)))
        self.point = self._evaluate(from_slopes, from_levels)
        raise self._failure(
            "no step improved the likelihood",
            "Look for extreme values in the regressors and the offset.",
        )

    def _failure(self, cause: str, remedy: str) -> ConvergenceError:
        message = (
            f"The fit did not converge: {cause}. {remedy} The error's history has each iteration."
        )
        return ConvergenceError(message, self.history)


class _Step(NamedTuple):
    levels: Floats
    projection: Floats


def _eta(
    block: Block, columns: Columns, slopes: Floats, levels: Floats, shift: float, intercepts: Floats
) -> Floats:
    return starting.index_at(block, columns, slopes, levels, shift) + block.effects.spread(
        intercepts
    )


def _is_positive(gram: Floats, squares: Floats) -> bool:
    """Whether the curvature has no negative direction, beyond rounding."""
    scaled = gram / np.sqrt(np.outer(squares, squares))
    return bool(np.isfinite(scaled).all() and (np.linalg.eigvalsh(scaled) > -1e-12).all())


def _blended_state(share: float, *at: Any) -> State:
    """The regression that IRLS would run from means this share of the way to the outcomes."""
    state = starting.state_at(*at)
    ratios = 1 + share * state.response
    # Single precision is plenty for a start, and its logarithm is several times faster.
    response = (1 + state.response) / ratios + (
        np.log(np.minimum(ratios, 1e30), dtype=np.float32) - 1
    )
    return state._replace(weights=state.weights * ratios, response=response)


def _moved(levels: Floats, direction: Floats, length: float) -> Floats:
    return levels + length * direction


def _newton_levels(projection: Floats, slopes: Floats) -> _Step:
    """The step for the levels, and the projection with the response's lane emptied."""
    width = len(slopes)
    direction = unpacked(projection)[:, : width + 1] @ np.append(-slopes, 1)
    emptied = projection.copy()
    emptied[width // WIDTH, :, width % WIDTH] = 0
    return _Step(direction, emptied)


def _combined_lanes(projection: Floats, change: Floats) -> Floats:
    combined = unpacked(projection)[:, : len(change)] @ change
    return packed(np.column_stack([combined, np.zeros(len(combined))]))


def _reach(
    effects: Effects,
    columns: Columns,
    slopes: Floats,
    levels: Floats,
    weights: Floats | None = None,
) -> float:
    """How far a step moves the index of any row from its group's mean."""
    weights = np.ones(effects.starts[-1]) if weights is None else weights
    index = within_index(effects, columns, slopes, levels, weights)
    return float(max(index.max(initial=1e-300), -index.min(initial=0)))
