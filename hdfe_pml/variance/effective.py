"""The effective number of clusters (Carter, Schnepel and Steigerwald 2017), for each coefficient.

It is (Σγ)²/Σγ², where γ is a cluster's expected share of the coefficient's variance. They assume
the errors' variance and correlation. Here both are fitted, since in trade data the variance grows
with the square of the mean, which concentrates the shares far more than leverage alone shows.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hdfe_pml.absorb.blocks import NO_VALUES, Block, Columns
from hdfe_pml.absorb.kernels import add_packs_by_code
from hdfe_pml.arrays import Floats, Integers, reciprocal
from hdfe_pml.design.dataset import Tally
from hdfe_pml.errors import in_words, plural
from hdfe_pml.fitting.newton import recombined
from hdfe_pml.fitting.points import State
from hdfe_pml.runtime.lanes import WIDTH, pack_count, packed, unpacked
from hdfe_pml.runtime.passes import each, total
from hdfe_pml.variance.bootstrap import Bootstrap
from hdfe_pml.variance.clustered import Clustered
from hdfe_pml.variance.covariance import Ids
from hdfe_pml.variance.partialled import score_chunks
from hdfe_pml.variance.sandwich import Robust, VarianceKind
from hdfe_pml.variance.scores import EstimationScores

FEW = 30


class _Working(NamedTuple):
    """An observation's score has the variance aw + bw², where w is its weight over `unit`."""

    unit: float
    is_frequency: bool
    influence: Floats
    terms: Floats = NO_VALUES  # a and b

    def by_copy(self, block: Block, state: State) -> tuple[Floats, Floats]:
        """How many observations each row is, and w."""
        copies = block.weights if self.is_frequency else np.ones(len(block))
        assert copies is not None
        return copies, np.abs(state.weights) / copies / self.unit


def effective_clusters(
    scores: EstimationScores, terms: Sequence[Ids], combinations: Floats
) -> Floats:
    """For each row of `combinations`, the least over the terms. With none, rows are clusters."""
    estimation, size = scores.estimation, len(combinations)
    influence, width = combinations @ scores.influence, len(estimation.positions)
    blocks, states = estimation.blocks, estimation.optimum.point.states
    unit = abs(estimation.optimum.projection.mass) / scores.nobs
    norms = np.sqrt(np.abs(np.diag(influence @ scores.information() @ influence.T)))
    influence = influence * np.sqrt(unit) * reciprocal(norms)[:, None]  # so that no power overflows
    working = _Working(unit, estimation.dataset.model.is_frequency_weighted, influence)
    working = working._replace(terms=_non_negative(total(_variance_sums, blocks, states, working)))
    _, columns, _, projection = scores.arguments
    if size < width:  # the passes need only carry the combinations
        columns = each(Columns.combined, columns, influence[:, :width].T)
        projection = each(recombined, projection, influence[:, :width].T)
        working = working._replace(influence=np.hstack([np.eye(size), influence[:, width:]]))
    arguments = blocks, columns, states, projection, blocks.alongside([working] * len(blocks.parts))
    if not terms:
        shares, squares = total(_by_observation, *arguments)
        return np.asarray(shares**2 * reciprocal(squares))
    counts, tally = [], Tally(2 * pack_count(size), _add_shares, _moments)
    for ids in terms:
        sums, _ = estimation.dataset.cluster_totals(blocks, ids, tally, *arguments)
        apart, together, *squares = sums[:, :size]
        observed = np.diag(influence @ scores.clustered(ids)[0] @ influence.T)
        rho = np.clip((observed - apart) * reciprocal(together - apart), 0, 1)
        spread = np.sum([(1 - rho) ** 2, 2 * rho * (1 - rho), rho**2] * np.array(squares), axis=0)
        counts.append(((1 - rho) * apart + rho * together) ** 2 * reciprocal(spread))
    return np.asarray(np.min(counts, axis=0))


def few_clusters_caveat(slopes: Sequence[str], counts: Floats, kind: VarianceKind) -> str:
    """One sentence, or none."""
    few = np.flatnonzero(counts[: len(slopes)] < FEW)
    if kind.allows_for_leverage or not len(few):
        return ""
    low, high = (f"{count:.0f}" for count in (counts[few].min(), counts[few].max()))
    noun = "cluster" if kind.units else "observation"
    amount = plural(int(low), noun) if low == high else f"{low} to {high} {noun}s"
    remedy = " or ".join(f'Jackknife("{"^".join(ids)}")' for ids in kind.units) or "Jackknife()"
    if kind.ids and not isinstance(kind, Clustered | Bootstrap | Robust):
        remedy = "Jackknife, on clusters that hold the correlated rows"
    names = in_words([slopes[at] for at in few.tolist()])
    subject = f"intervals for {names} are" if len(few) > 1 else f"interval for {names} is"
    return f"The {subject} too narrow, with effectively only {amount}: use vcov={remedy}."


def _variance_sums(block: Block, state: State, working: _Working) -> Floats:
    """Normal equations for a and b, weighted so that no flow counts for much by its size."""
    copies, weights = working.by_copy(block, state)
    squares = np.square(state.weights * state.response / copies)
    parts = np.stack([weights, weights**2, squares]) * reciprocal(weights * (1 + weights))
    return np.asarray((parts[:2] * copies) @ parts.T)


def _non_negative(sums: Floats) -> Floats:
    gram, right = sums[:, :2], sums[:, 2]
    both = np.linalg.lstsq(gram, right, rcond=1e-10)[0]
    if (both > 0).all():
        return np.asarray(both)
    alone = right * reciprocal(np.diag(gram))
    return np.asarray(alone * (np.arange(2) == np.argmax(alone * right)))


def _deviations(
    block: Block, columns: Columns, state: State, projection: Floats, working: _Working
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Rows, how far a typical error of each would move each coefficient, and their copies."""
    copies, weights = working.by_copy(block, state)
    sizes = np.sqrt(weights * (working.terms[0] + working.terms[1] * weights))
    for rows, work, _ in score_chunks(block, columns, state, projection):
        moves = unpacked(work)[:, : working.influence.shape[1]] @ working.influence.T
        yield rows, moves * sizes[rows, None], copies[rows]


def _by_observation(
    block: Block, columns: Columns, state: State, projection: Floats, working: _Working
) -> Floats:
    sums = np.zeros((2, len(working.influence)))
    for _, moves, copies in _deviations(block, columns, state, projection, working):
        sums += copies @ np.square(moves, out=moves), copies @ np.square(moves)
    return sums


def _add_shares(
    codes: Integers,
    sums: Floats,
    block: Block,
    columns: Columns,
    state: State,
    projection: Floats,
    working: _Working,
) -> None:
    codes, (linear, square) = codes.astype(np.int64, copy=False), np.split(sums, 2)
    for rows, moves, copies in _deviations(block, columns, state, projection, working):
        packs = packed(moves)
        add_packs_by_code(codes[rows], packs, copies, linear)
        add_packs_by_code(codes[rows], np.square(packs, out=packs), copies, square)


def _moments(sums: Floats) -> Floats:
    """Of the shares if errors were independent, and if they were perfectly correlated."""
    linear, apart = np.split(sums, 2)
    together = linear**2
    parts = apart, together, apart**2, apart * together, together**2
    return np.stack([part.sum(axis=1) for part in parts]).reshape(5, len(apart) * WIDTH)
