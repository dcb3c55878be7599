"""Two estimates of the bias of three-way slopes, after Weidner and Zylkin (2021)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdfe_pml.absorb.blocks import Block, Columns
from hdfe_pml.arrays import Floats, Integers, Mask, reciprocal
from hdfe_pml.errors import ConvergenceError, DataError, SpecificationError, listed, whole_number
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.fitting.refitting import refit
from hdfe_pml.gravity.bias.panel import Panel
from hdfe_pml.runtime.passes import each, joined, split_like
from hdfe_pml.runtime.progress import report, showing_progress
from hdfe_pml.variance.leverage.inverses import PIVOT
from hdfe_pml.variance.partialled import partialled_columns
from hdfe_pml.variance.scores import EstimationScores

Splits = int | Sequence[Sequence[object]]


def analytical_bias(scores: EstimationScores, panel: Panel) -> Floats:
    """The exporters' part plus the importers'."""
    estimation, width = scores.estimation, len(scores.estimation.positions)
    states = estimation.optimum.point.states
    means = joined(states.field("weights"))
    rows = panel.periods, means, means * joined(states.field("response"))
    sides = panel.exporters, panel.importers
    pulls = _pulls(*sides, *rows) + _pulls(*sides[::-1], *rows)
    return scores.influence[:width, :width] @ (pulls @ partialled_columns(estimation))


def _pulls(
    owners: Integers, partners: Integers, periods: Integers, means: Floats, residuals: Floats
) -> Floats:
    """What one side's effects add to the expected score of each row."""
    pulls, countries = np.empty(len(means)), pd.Series(owners).groupby(owners).indices.values()
    for rows in countries:
        at = np.unique(partners[rows], return_inverse=True)[1], periods[rows]
        mu, errors = np.zeros((2, at[0].max() + 1, periods.max() + 1))
        mu[at], errors[at] = means[rows], residuals[rows]
        shares, scales = mu / mu.sum(axis=1, keepdims=True), np.sqrt(reciprocal(mu.sum(axis=0)))
        information = np.diag(mu.sum(axis=0)) - mu.T @ shares
        values, vectors = np.linalg.eigh(information * scales * scales[:, None])
        root = (scales[:, None] * vectors)[:, values > PIVOT] / np.sqrt(values[values > PIVOT])
        moves = errors @ root @ root.T
        pulls[rows] = (mu * (shares @ (moves.T @ moves) - moves))[at]
    return pulls * len(countries) / (len(countries) - 1)


class SplitPanels(NamedTuple):
    """The bias that each split of the countries shows, for those that identify every slope."""

    biases: Floats
    tried: int


def split_panels(estimation: Estimation, panel: Panel, splits: Splits, seed: int) -> SplitPanels:
    """Each split has four quarters of the pairs, with half the countries and twice the bias."""
    if panel.is_home.any():
        raise DataError(
            "The split-panel jackknife does not hold with home sales, which two of its four panels "
            'would lack. Use method="analytical", or leave home sales out.'
        )
    halves, biases = list(_halves(panel.countries, splits, seed)), []
    columns = estimation.regressors()

    def slopes_on(rows: Mask) -> Floats:
        keep = split_like(estimation.blocks, rows)
        parts = each(Block.keeping, estimation.blocks, keep), each(Columns.keeping, columns, keep)
        with showing_progress("Quarter"):  # keeps its iterations off the line
            return refit(estimation, *parts, estimation.names, estimation.slopes).slopes

    for number, half in enumerate(halves, 1):
        report(f"split {number:,} of {len(halves):,}")
        quarters = 2 * half[panel.exporters] + half[panel.importers]
        try:
            mean = np.mean([slopes_on(quarters == quarter) for quarter in range(4)], axis=0)
        except (DataError, ConvergenceError):
            continue
        biases.append(mean - estimation.slopes)
    if not biases:
        raise DataError(
            'No split of the countries identifies every slope. Use method="analytical", or drop '
            "the rarest regressors."
        )
    return SplitPanels(np.array(biases), len(halves))


def _halves(countries: pd.Index, splits: Splits, seed: int) -> Iterator[Mask]:
    if not isinstance(splits, list | tuple):
        random = np.random.default_rng(whole_number("seed", seed, 0))
        for _ in range(whole_number("splits", splits, 1)):
            yield random.permutation(len(countries)) % 2 == 0
        return
    for half in splits or [None]:
        if not pd.api.types.is_list_like(half):
            raise SpecificationError("splits must be a number, or a list of lists of countries.")
        if strays := [name for name in half if name not in countries]:
            raise SpecificationError(f"The sample has no {listed(strays)}. Correct the splits.")
        chosen = countries.isin(list(half))
        if abs(chosen.sum() - len(countries) / 2) > max(1, len(countries) / 10):
            raise SpecificationError(
                f"A split has {chosen.sum()} of {len(countries)} countries. Give about half."
            )
        yield chosen
