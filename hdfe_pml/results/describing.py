"""From the rows behind a fit to its record, with plain words for whatever was left out."""

import math
from dataclasses import replace

from hdfe_pml.analysis.fitted import FittedRows
from hdfe_pml.design.subsets import STATA_SUBSET
from hdfe_pml.design.tables import case_notes
from hdfe_pml.errors import in_words, plural
from hdfe_pml.existence.sample import Omission, Reason
from hdfe_pml.fitting.dispersion import METHODS
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.fitting.family import Goodness, total_weight
from hdfe_pml.fitting.history import Convergence
from hdfe_pml.results.record import SEPARATED, Record, Statistics
from hdfe_pml.runtime.passes import total

_WHY_DROPPED = {
    Reason.missing: "with a missing value",
    Reason.zero_weight: "with zero weight",
    Reason.singleton: "alone in a level of an effect",
    Reason.all_zero: "in levels whose outcomes are all zero",
    Reason.separated: "with separation: a zero that the model can fit perfectly",
}
_MANY_LEVELS = 200
_ONE_LEVEL = "no level but the base in the rows used"


def describe(rows: FittedRows) -> Record:
    """All but the table of absorbed terms, which takes further passes over the rows."""
    estimation, model, names = rows.estimation, rows.model, rows.encoding.names
    weights = model.weights and f"{model.weights} ({model.weight_type})"
    roles = {"weights": weights, "offset": model.offset, "exposure": model.exposure}
    lost = [omission for omission in estimation.omitted.values() if omission.after_separation]
    variance = rows.variance()
    respelt = case_notes(estimation.dataset.table.respelt, model.columns)
    separation = " ".join(_separation_notes(estimation))
    return Record(
        family=estimation.name,
        formula=model.text,
        outcome=model.outcome.text,
        roles={role: column for role, column in roles.items() if column is not None},
        details=(
            *[f"Subset: {model.subset}"] * (model.subset not in (None, STATA_SUBSET)),
            *_estimator_lines(estimation),
        ),
        terms=(*names, *["Intercept"] * model.has_intercept),
        estimates=dict(zip(rows.names, rows.scores.coefficients.tolist(), strict=True)),
        omitted=_omission_reasons(estimation),
        stand_ins=tuple(dict.fromkeys(names[at] for why in lost for at in why.partners)),
        levels=rows.encoding.levels,
        variance=variance,
        convention=rows.convention,
        statistics=_statistics(estimation, rows.scores.nobs, rows.scores.goodness),
        sample={reason.name: int(estimation.row_counts[reason]) for reason in Reason},
        remarks=(
            *respelt,
            *_sample_notes(estimation),
            *_dispersion_notes(estimation),
            *_large_factor_notes(rows),
        ),
        warnings=(*[separation] * bool(separation), *estimation.advice),
        convergence=_convergence(estimation),
        diagnostics=rows.diagnostics(),
    )


def with_variance_of(rows: FittedRows, record: Record) -> Record:
    """The same estimates, with these rows' variance."""
    variance, new = rows.variance(), (n for n in rows.kind.ids if n not in rows.model.columns)
    remarks = dict.fromkeys(
        (*case_notes(rows.estimation.dataset.table.respelt, new), *record.remarks)
    )
    return replace(
        record,
        variance=variance,
        convention=rows.convention,
        remarks=tuple(remarks),
        diagnostics=rows.diagnostics(),
    )


def _statistics(estimation: Estimation, nobs: int, goodness: Goodness) -> Statistics:
    chosen, mass = estimation.dispersion, estimation.optimum.projection.mass
    if goodness.r2 is not None:  # the residuals of least squares are the plain ones
        mass = total(total_weight, estimation.blocks)
    return Statistics(
        nobs,
        goodness.deviance,
        goodness.loglik,
        goodness.loglik_null if chosen is None else math.nan,
        nobs * goodness.pearson / mass,
        goodness.r2,
        None if chosen is None else chosen.alpha,
        None if chosen is None else chosen.terms,
    )


def _convergence(estimation: Estimation) -> Convergence:
    history, method = estimation.optimum.history, estimation.settings.solver.method
    solver = method if method == "pyhdfe" else f"{method} ({estimation.preconditioner})"
    return Convergence(
        len(history), solver, history[-1].score_residual, history[-1].passes, history
    )


def _estimator_lines(estimation: Estimation) -> list[str]:
    model, chosen = estimation.dataset.model, estimation.dispersion
    if model.market:
        return [f"Shares: of {model.total or 'the sum'} within {'^'.join(model.market)}"]
    if chosen is None:
        return []
    start = ", from a geometric first step" * (chosen.first_step == "geometric")
    return [f"Dispersion: {METHODS.get(chosen.method, 'fixed')}{start}"]


def _omission_reasons(estimation: Estimation) -> dict[str, str]:
    """Why each omitted regressor was, in the order of the formula."""
    names = estimation.encoding.names
    reasons = {
        names[at]: _reason(estimation, why) for at, why in sorted(estimation.omitted.items())
    }
    return reasons | dict.fromkeys(estimation.encoding.empty_terms, _ONE_LEVEL)


def _reason(estimation: Estimation, omission: Omission) -> str:
    names, model = estimation.encoding.names, estimation.dataset.model
    if omission.is_zero:
        cause = "zero in every row used"
    else:
        partners = [names[position] for position in omission.partners]
        absorbed = "the fixed effects" if model.effects else "the intercept"
        cause = "collinear with " + (in_words(partners) if partners else absorbed)
        cause += " given the fixed effects" * bool(partners and model.effects)
    if omission.after_separation:
        return f"{SEPARATED}: no finite estimate; without the separated rows it is {cause}"
    return cause


def _sample_notes(estimation: Estimation) -> list[str]:
    """What was dropped or omitted for ordinary reasons."""
    counts, why = estimation.row_counts, dict(_WHY_DROPPED)
    if estimation.dataset.model.subset is not None:
        why[Reason.missing] = "outside the condition or with a missing value"
    notes = [f"Dropped {plural(counts[r], 'row')} {text}." for r, text in why.items() if counts[r]]
    if estimation.dataset.model.market and (empty := estimation.dataset.empty_markets):
        notes.append(f"Dropped {plural(empty, 'empty market')}, with no flow to form shares from.")
    names = estimation.encoding.names
    by_reason = (
        {_ONE_LEVEL: list(estimation.encoding.empty_terms)}
        if estimation.encoding.empty_terms
        else {}
    )
    for position, omission in sorted(estimation.omitted.items()):
        if not omission.after_separation:
            by_reason.setdefault(_reason(estimation, omission), []).append(names[position])
    return notes + [f"Omitted {in_words(group)}: {reason}." for reason, group in by_reason.items()]


def _separation_notes(estimation: Estimation) -> list[str]:
    """Which regressors have no finite estimate, and what the surviving coefficients now mean."""
    names = estimation.encoding.names
    lost = {at: o for at, o in sorted(estimation.omitted.items()) if o.after_separation}
    if not lost:
        return []
    combinations: dict[int, str] = {}
    for position, omission in lost.items():
        for partner, multiple in omission.partners.items():
            size = "" if f"{abs(multiple):.6g}" == "1" else f"{abs(multiple):.6g}·"
            term = f" {'+' if multiple > 0 else '-'} {size}b[{names[position]}]"
            combinations[partner] = combinations.get(partner, f"b[{names[partner]}]") + term
    listed, several = in_words([names[position] for position in lost]), len(lost) > 1
    notes = [
        f"Because of separation, {listed} {'have' if several else 'has'} no finite estimate and "
        f"{'are' if several else 'is'} omitted."
    ]
    return notes + [
        f"{names[partner]} has no finite estimate of its own: its coefficient stands for {text}."
        for partner, text in combinations.items()
    ]


def _large_factor_notes(rows: FittedRows) -> list[str]:
    return [
        f"{name!r} enters as dummies for {len(levels):,} levels. Unless you need their "
        "coefficients, absorb it: that is much faster, and leaves the other estimates as they are."
        for name, levels in rows.encoding.levels.items()
        if len(levels) >= _MANY_LEVELS and len(rows.encoding.names) >= _MANY_LEVELS - 1
    ]


def _dispersion_notes(estimation: Estimation) -> list[str]:
    """Says when a negative binomial has become one of its limits."""
    chosen = estimation.dispersion
    if chosen is None or chosen.method == "fixed" or 0 < chosen.alpha < math.inf:
        return []
    if chosen.alpha == 0:
        return ["The dispersion is at its boundary of zero, so these are the Poisson estimates."]
    return ["The variance has no term in the mean alone, so these are the gamma estimates."]
