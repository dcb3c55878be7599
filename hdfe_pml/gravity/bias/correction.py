"""Weidner and Zylkin's (2021) correction of a gravity fit."""

from dataclasses import replace

import numpy as np

from hdfe_pml.arrays import Floats, smallest_pivot
from hdfe_pml.errors import SpecificationError, plural, require_choice, warn
from hdfe_pml.gravity.bias.estimates import Splits, analytical_bias, split_panels
from hdfe_pml.gravity.bias.panel import Panel, read_panel
from hdfe_pml.results.fit import Fit, record_of, rows_of
from hdfe_pml.results.record import AbsorbedTerm
from hdfe_pml.runtime.blas import single_threaded_blas
from hdfe_pml.runtime.passes import joined
from hdfe_pml.runtime.progress import showing_progress
from hdfe_pml.variance.covariance import Variance
from hdfe_pml.variance.effective import FEW, effective_clusters
from hdfe_pml.variance.leverage.kinds import Jackknife, Prepared
from hdfe_pml.variance.sandwich import sandwich
from hdfe_pml.variance.scores import EstimationScores

METHODS = ("analytical", "jackknife")
SPLITS = 200
DOMINANT = 0.2  # the share of all flows from which home sales get a warning


def bias_correction(
    fit: Fit,
    *,
    exporter: str = "exporter",
    importer: str = "importer",
    time: str | None = None,
    method: str = "analytical",
    splits: Splits | None = None,
    seed: int | None = None,
) -> Fit:
    """Correct the slopes of a three-way gravity fit, and the errors of a two- or three-way one.

    The result is a fit without rows or intercept, whose errors are clustered by directed pair. Its
    `bias` has been subtracted from the coefficients, and is zero without pair effects.

    Args:
        fit: From `ppml`, without weights, and with exporter-period and importer-period effects.
        exporter: The column of origins.
        importer: The column of destinations.
        time: The column of periods. Leave it out for a cross-section.
        method: `"analytical"`, or `"jackknife"` to refit on halves of the countries.
        splits: For the jackknife, how many random splits (200), or a list of the halves to use.
        seed: For those splits (0).
    """
    if not isinstance(fit, Fit):
        raise SpecificationError(f"Pass a fit from ppml, not a {type(fit).__name__}.")
    require_choice("method", method, METHODS)
    if method == "analytical" and (splits is not None or seed is not None):
        raise SpecificationError('splits and seed apply to method="jackknife" only. Remove them.')
    if isinstance(splits, list | tuple) and seed is not None:
        raise SpecificationError("Given splits are not random. Remove seed.")
    rows = rows_of(fit, "bias_correction()")
    scores, estimation = rows.scores, rows.estimation
    panel = read_panel(rows, exporter, importer, time)
    if method == "jackknife" and not panel.has_pair_effects:
        raise SpecificationError(
            'Without pair effects the slopes have no bias. Use method="analytical" for the errors.'
        )
    bias, how, doubts = np.zeros(len(estimation.names)), "none needed without pair effects", []
    with showing_progress("Bias correction"), single_threaded_blas():
        if method == "jackknife":
            drawn = split_panels(estimation, panel, SPLITS if splits is None else splits, seed or 0)
            bias, how = drawn.biases.mean(axis=0), _of_splits(drawn.biases)
            if lost := drawn.tried - len(drawn.biases):
                doubts.append(
                    f"{lost:,} of {drawn.tried:,} splits left a slope without an estimate, and "
                    "were discarded."
                )
        elif panel.has_pair_effects:
            bias, how = analytical_bias(scores, panel), "analytical"
        prepared = Prepared(Jackknife(f"`{exporter}`^`{importer}`", distribution="normal"), scores)
        variance = _corrected_variance(scores, prepared)
    largest = 1 - prepared.leverage.smallest_gap
    doubts += _home_sales(scores, panel, largest)
    for doubt in (*doubts, *variance.notes):
        warn(doubt)
    record = record_of(fit)
    corrected = replace(
        record.corrected(bias, variance, doubts),
        details=(*record.details, f"Bias correction: {how}", f"Largest leverage: {largest:.4f}"),
        absorbed=tuple(map(AbsorbedTerm._make, rows.absorbed(variance).itertuples(name=None))),
        convention="stata",
    )
    return Fit(corrected)


def _of_splits(biases: Floats) -> str:
    text = f"split-panel jackknife, {plural(len(biases), 'split')}"
    if len(biases) == 1:
        return text
    error = biases.std(axis=0, ddof=1).max() / np.sqrt(len(biases))
    return f"{text}, simulation error at most {error:.2g}"


def _corrected_variance(scores: EstimationScores, prepared: Prepared) -> Variance:
    """Each pair's plain score times its jackknife one. Failing that, CR2, which is always valid."""
    leverage, width, ids = prepared.leverage, len(scores.estimation.names), prepared.kind.ids
    cross = prepared.sums(scores, leverage.residuals).T @ prepared.sums(scores)
    middle, notes = (cross + cross.T) / 2, tuple[str, ...]()
    if not smallest_pivot(middle[:width, :width]) > 0:
        sums = prepared.sums(scores, leverage.adjusted(leverage.residuals[:, None], 0.5)[0][:, 0])
        middle = sums.T @ sums
        notes = ("The corrected variance was not positive definite, so CR2 stands in for it.",)
    label = f"corrected, clustered by {'^'.join(ids)} (Weidner and Zylkin 2021)"
    variance = prepared.checked(scores, sandwich(scores, middle, label)).first(width)
    counts = np.where(
        variance.missing,
        np.nan,
        effective_clusters(scores, [ids], np.eye(width, len(scores.influence))),
    )
    remarks = variance.remarks + (
        f"With effectively only {np.nanmin(counts, initial=FEW):.0f} clusters, even the corrected "
        "intervals may be too narrow: compare those of vcov=Jackknife.",
    ) * bool((counts < FEW).any())
    return variance.scaled(prepared.count / (prepared.count - 1))._replace(
        notes=notes + variance.reasons(scores.estimation.names),
        remarks=remarks,
        effective=tuple(counts.tolist()),
    )


def _home_sales(scores: EstimationScores, panel: Panel, largest: float) -> list[str]:
    flows = joined(scores.estimation.blocks.field("y"))
    if (share := flows[panel.is_home].sum() / flows.sum()) < DOMINANT:
        return []
    return [
        f"Home sales are {share:.0%} of all flows, and the largest leverage is {largest:.4f}. The "
        "correction assumes that no partner dominates, so it may remove too little or too much. "
        "Compare a fit without home sales."
    ]
