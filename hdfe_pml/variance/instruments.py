"""The scores of the estimators with instruments, and the tests that go with them."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from hdfe_pml.absorb.absorber import residuals
from hdfe_pml.absorb.blocks import NO_VALUES, Columns
from hdfe_pml.arrays import Floats, Integers, scaled_inverse
from hdfe_pml.design.joined import JoinedEncoding
from hdfe_pml.errors import ConvergenceError, DataError, SpecificationError
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.fitting.family import row_weights
from hdfe_pml.fitting.instruments import ENDOGENOUS, INSTRUMENT, Instrumented
from hdfe_pml.fitting.refitting import NoEstimate, project, refit, with_columns
from hdfe_pml.runtime.passes import each, joined, split_like, total
from hdfe_pml.variance.choosing import errors_of
from hdfe_pml.variance.covariance import Diagnostic, wald_p_value
from hdfe_pml.variance.sandwich import VarianceKind
from hdfe_pml.variance.scores import DerivedScores, EstimationScores

EXACT = 1e-14  # of a regressor's squares: a first stage that leaves less has no residual


class _Controls(NamedTuple):
    """The encoding of the first stage's residuals."""

    names: list[str]
    levels: dict[str, tuple[str, ...]]
    empty_terms: tuple[str, ...] = ()

    def columns(self, frame: pd.DataFrame, rows: Integers | None) -> NoReturn:
        raise SpecificationError(
            "A control function's residuals exist on the fit's own rows only, so this is not "
            'available. Use predict() without new rows, or method="additive".'
        )

    def unseen(self, frame: pd.DataFrame) -> NoReturn:
        self.columns(frame, None)


class InstrumentScores(EstimationScores):
    """Those of the additive moments. Subclasses have other ways from the same columns."""

    is_instrumented = True

    def __init__(self, design: Instrumented) -> None:
        self.design, root = design, design.additive()
        super().__init__(root.instrumented, root.structural.eta())
        self.structural, self._everything = root.structural, root.everything

    def redrawn(self, weights: Floats) -> Floats:
        """The sample's checks and both stages are repeated."""
        return type(self)(self.design.reweighted(weights)).coefficients

    def _first_stage(self) -> tuple[Floats, Floats, Floats]:
        """The partialled-out columns, their cross-products, and the weights."""
        optimum = self._everything
        weights = optimum.point.states.field("weights")
        return (
            self.design.partialled(weights, optimum.projection.coefficients),
            optimum.projection.gram,
            joined(weights),
        )

    @cached_property
    def _uncorrected(self) -> EstimationScores | None:
        """Of Poisson with the first stage's residuals as regressors, if that has an estimate."""
        try:
            return EstimationScores(_with_controls(self.design, self.structural)[0])
        except (DataError, ConvergenceError):
            return None

    def diagnostics(self, kind: VarianceKind, convention: str) -> tuple[Diagnostic, ...]:
        """Each first stage's Wald statistic per instrument, and the test of exogeneity."""
        design, (columns, gram, weights) = self.design, self._first_stage()
        inside, lines = np.flatnonzero(design.roles != ENDOGENOUS), []
        stage, excluded = design.first_stage(gram), design.roles[inside] == INSTRUMENT
        inverse = scaled_inverse(gram[np.ix_(inside, inside)])
        loadings, count = columns[:, inside] @ inverse[:, excluded], int(excluded.sum())
        for at, name in zip(
            np.flatnonzero(design.roles == ENDOGENOUS), design.names(ENDOGENOUS), strict=True
        ):
            left, chi2 = columns[:, at] - columns @ stage[:, at], np.inf
            if weights @ left**2 > EXACT * gram[at, at]:
                scores = DerivedScores(
                    self.estimation, 0 * loadings, None, loadings * (weights * left)[:, None]
                )
                chi2 = errors_of(scores, kind, convention).wald(
                    stage[inside[excluded], at], np.eye(count)
                )
            lines.append(
                Diagnostic(
                    f"First stage of {name} (F)",
                    chi2 / count,
                    count,
                    wald_p_value(chi2, count, None),
                )
            )
        plain, chi2, count = self._uncorrected, np.nan, len(lines)
        if plain is not None and (count := len(plain.estimation.positions) - design.width):
            controls = np.eye(count, len(plain.coefficients), design.width)
            chi2 = errors_of(plain, kind, convention).wald(controls @ plain.coefficients, controls)
        return (
            *lines,
            Diagnostic("Exogeneity (chi2)", chi2, count, wald_p_value(chi2, count, None)),
        )


class ControlScores(InstrumentScores):
    """Those of the control function, with the error that its first step adds."""

    def __init__(self, design: Instrumented) -> None:
        estimation, controls = _with_controls(design, design.base)
        EstimationScores.__init__(self, estimation)
        self.design, self._controls = design, controls

    def _first_stage(self) -> tuple[Floats, Floats, Floats]:
        return *self.design.linear_stage, self.estimation.user_weights()

    @cached_property
    def _uncorrected(self) -> EstimationScores:
        return EstimationScores(self.estimation)

    @cached_property
    def extra(self) -> Floats:  # type: ignore[override]
        """A row moves the first stage's slopes and effects, and through them every residual."""
        design, estimation = self.design, self.estimation
        columns, gram, weights = self._first_stage()
        inside, states = np.flatnonzero(design.roles != ENDOGENOUS), estimation.optimum.point.states
        means, instruments = joined(states.field("weights")), columns[:, inside]
        errors, loadings = means * joined(states.field("response")), self.loadings()
        inverse = scaled_inverse(gram[np.ix_(inside, inside)])
        through_slopes = instruments @ (
            inverse @ (instruments.T @ np.column_stack([loadings * means[:, None], errors]))
        )
        shared, by_errors = through_slopes[:, :-1], through_slopes[:, -1]
        # Only the constant is not orthogonal to the effects.
        if loadings.shape[1] > len(estimation.positions):
            shared[:, -1] += _on_effects(estimation, means / weights)
        extra = np.zeros(loadings.shape)
        for at, control in enumerate(self._controls.T, design.width):
            own = np.pad(
                estimation.optimum.basis[at], (0, loadings.shape[1] - len(estimation.positions))
            )
            extra += (estimation.slopes[at] * shared - np.outer(by_errors, own)) * (
                weights * control
            )[:, None]
        return extra


def _with_controls(design: Instrumented, near: Estimation) -> tuple[Estimation, Floats]:
    """Poisson on the regressors and the first stage's residuals, and those residuals."""
    (columns, gram), base = design.linear_stage, design.base
    try:
        left = columns[:, : design.width] - columns @ design.first_stage(gram)
    except np.linalg.LinAlgError:
        raise design.unrelated() from None
    has_residual = base.user_weights() @ left**2 > EXACT * np.diag(gram)[: design.width]
    names = [design.encoding.names[at] for at in design.positions[: design.width]]
    added = [f"residual({name})" for name, flag in zip(names, has_residual, strict=True) if flag]
    controls = left[:, has_residual]
    wider = each(with_columns, near.regressors(), split_like(base.blocks, controls))
    try:
        fitted = refit(
            near, base.blocks, wider, names + added, np.append(near.slopes, np.zeros(len(added)))
        )
    except NoEstimate:
        fitted = None
    if fitted is None or total(len, fitted.blocks) < len(left):
        raise DataError(
            "The first stage's residuals are collinear with the regressors, or separate the zeros, "
            'so the control function has no estimate. Use other instruments, or method="additive".'
        )
    parts = design.encoding.parts[:INSTRUMENT]
    count = sum(len(part.names) for part in parts)
    whole = replace(
        fitted,
        encoding=JoinedEncoding([*parts, _Controls(added, {})]),
        omitted=design.omitted,
        positions=np.append(design.positions[: design.width], count + np.arange(len(added))),
        row_counts=base.row_counts,
    )
    return whole, controls


def _on_effects(estimation: Estimation, values: Floats) -> Floats:
    """Their projection, with only the user's weights."""
    blocks, weights = estimation.blocks, each(row_weights, estimation.blocks)
    column = each(Columns.of, each(np.atleast_2d, split_like(blocks, values)), [0])
    levels = project(
        estimation, column, weights, np.array([joined(weights) @ values**2])
    ).coefficients
    return values - joined(
        each(residuals, blocks.field("effects"), column, weights, NO_VALUES, levels, np.ones(1))
    )
