"""The jackknife (CR3) and the bias-reduced variance (CR2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from hdfe_pml.arrays import Floats, reciprocal, sums_by_code
from hdfe_pml.errors import require_choice, whole_number
from hdfe_pml.runtime.progress import report
from hdfe_pml.variance.covariance import Degrees, Ids, Variance
from hdfe_pml.variance.leverage.clusters import Leverage
from hdfe_pml.variance.leverage.satterthwaite import QuadraticForm, all_products, traces
from hdfe_pml.variance.sandwich import VarianceKind, one_term, require_clusters, sandwich
from hdfe_pml.variance.scores import Scores

MOST_JOINT = 8  # coefficients whose fourth moments are all kept
LOST = 1e-7  # of a statistic's squared loadings
_UNIDENTIFIED = (
    "Some estimate would not exist without one of the {}, so that its error cannot be estimated "
    "by leaving each out."
)
_EXPECTED = "The leverages use the expected curvature, since the observed one is not positive."


@dataclass(frozen=True)
class _Adjusted(VarianceKind):
    cluster: str | None = None
    seed: int = 0
    power: ClassVar[float]  # of (I - H)⁻¹, by which each cluster's residuals are multiplied
    allows_for_leverage = True

    @property
    def uses_t(self) -> bool:
        """In its tests and intervals."""
        return True

    def __post_init__(self) -> None:
        self._require_columns(*["cluster"] * (self.cluster is not None))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))

    @property
    def ids(self) -> Ids:
        """The columns it needs."""
        return one_term(self.cluster, f"The cluster of {type(self).__name__}")

    @property
    def units(self) -> tuple[Ids, ...]:
        """The terms whose levels it takes as independent."""
        return (self.ids,) * bool(self.ids)

    def prepared(self, scores: Scores) -> "Prepared":
        """With the leverages of these scores' fit."""
        return Prepared(self, scores)

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """The same under either convention."""
        return self.prepared(scores).estimate(scores, convention)


@dataclass(frozen=True)
class Jackknife(_Adjusted):
    """CR3: (G-1)/G times the sum of the squared changes from leaving out each cluster.

    Each change is one Newton step, in which the effects are estimated again. Use it where a few
    clusters carry most of the weight, as in trade data, or are treated.

    Args:
        cluster: One term, such as `"exporter^importer"`. Without it, each observation is a
            cluster, which is HC3.
        seed: For the randomised leverages that very large effects need.
        distribution: Of tests and intervals: `"t"`, with Satterthwaite's degrees of freedom, or
            `"normal"`, which is quicker for many coefficients but too narrow for few clusters.
    """

    distribution: str = "t"
    power = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("distribution", self.distribution, ("t", "normal"))

    @property
    def uses_t(self) -> bool:
        """In its tests and intervals."""
        return self.distribution == "t"


@dataclass(frozen=True)
class BiasReduced(_Adjusted):
    """CR2 (Bell and McCaffrey 2002), whose tests and intervals use Satterthwaite's t.

    It is unbiased if observations are independent and have the family's variance.

    Args:
        cluster: One term, such as `"state"`. Without it, each observation is a cluster, which is
            HC2.
        seed: For the randomised sums that very large samples need.
    """

    power = 0.5


class Prepared(VarianceKind):
    """One of those with a fit's leverages, which serve any statistic of that fit."""

    allows_for_leverage = True

    def __init__(self, kind: _Adjusted, scores: Scores) -> None:
        self.kind, estimation = kind, scores.estimation
        purpose, copies = f"A {type(kind).__name__} variance", None
        estimation.dataset.local_table(purpose)
        if kind.ids:
            clusters = scores.row_codes(kind.ids, purpose)
            self.count = require_clusters(kind.ids, int(clusters.max()) + 1, scores.nobs)
        else:
            clusters, self.count = np.arange(int(estimation.row_counts[0])), scores.nobs
            if estimation.dataset.model.is_frequency_weighted:
                copies = estimation.user_weights()
        lanes = 2 + len(scores.influence) * kind.uses_t
        self.leverage = Leverage(estimation, clusters, copies, kind.seed, lanes)

    @cached_property
    def _adjusted(self) -> tuple[Floats, Floats]:
        """The residuals, and the directions in which one cluster alone identifies some slopes."""
        leverage = self.leverage
        mixture = np.random.default_rng(0).uniform(1, 2, leverage.regressors.shape[1])
        vectors = np.column_stack([leverage.residuals, leverage.regressors @ mixture])
        kept, lost = leverage.adjusted(vectors, self.kind.power)
        squares = np.bincount(leverage.clusters, lost[:, 1] ** 2)
        scales = np.sqrt(reciprocal(squares) * (squares > LOST))
        return kept[:, 0], lost[:, 1] * scales[leverage.clusters]

    def sums(self, scores: Scores, residuals: Floats | None = None) -> Floats:
        """The scores by cluster, at the adjusted residuals or at others."""
        leverage = self.leverage
        residuals = self._adjusted[0] if residuals is None else residuals
        sums = sums_by_code(
            scores.by_row(residuals * leverage.roots), leverage.clusters, len(leverage.sizes)
        )
        return sums if leverage.copies is None else sums / np.sqrt(leverage.copies[:, None])

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """From the adjusted scores."""
        kind, sums = self.kind, self.sums(scores)
        is_jackknife = isinstance(kind, Jackknife)
        label = f"{'jackknife' if is_jackknife else 'bias-reduced'} "
        label += f"({'CR' if kind.ids else 'HC'}{2 + is_jackknife})"
        label += f" by {'^'.join(kind.ids)}" * bool(kind.ids)
        variance = sandwich(scores, sums.T @ sums, label)
        return self.checked(scores, variance.scaled(1 - 1 / self.count if is_jackknife else 1))

    def checked(self, scores: Scores, variance: Variance) -> Variance:
        """With its clusters and remarks, and no error for a statistic that rests on one cluster."""
        kind, leverage, unit = (
            self.kind,
            self.leverage,
            "clusters" if self.kind.ids else "observations",
        )
        is_kept = ~self._rests_on_one_cluster(scores)
        remarks = [_UNIDENTIFIED.format(unit)] * (not is_kept.all())
        remarks += [_EXPECTED] * leverage.is_expected + self._simulation_error(scores, variance)
        return variance._replace(
            matrix=variance.matrix * is_kept * is_kept[:, None],
            clusters=kind.units,
            cluster_counts=(self.count,) * bool(kind.ids),
            remarks=tuple(remarks),
        )

    def _rests_on_one_cluster(self, scores: Scores) -> Floats:
        leverage, directions = self.leverage, self._adjusted[1]
        if not directions.any():
            return np.zeros(len(scores.influence), bool)
        loadings = scores.loadings() @ scores.influence.T * leverage.roots[:, None]
        along = sums_by_code(loadings * directions[:, None], leverage.clusters, len(leverage.sizes))
        return np.square(along).sum(axis=0) > LOST * np.square(loadings).sum(axis=0)

    def _simulation_error(self, scores: Scores, variance: Variance) -> list[str]:
        if not (replicates := self.leverage.replicates):
            return []
        errors = np.array(
            [np.linalg.norm(self.sums(scores, r) @ scores.influence.T, axis=0) for r in replicates]
        )
        spread = errors.std(axis=0, ddof=1) * reciprocal(errors.mean(axis=0))
        error = spread[~variance.missing].max(initial=0) / np.sqrt(len(errors))
        return [
            f"The effects are too many for exact leverages, so these are randomised (seed "
            f"{self.kind.seed}). That moves the standard errors by about {max(error, 1e-4):.2%}."
        ]

    def degrees(self, scores: Scores, joint: bool) -> Degrees | None:
        """Satterthwaite's. If `joint` and the statistics are few, for any test of them."""
        if not self.kind.uses_t:
            return None
        loadings = scores.loadings() * self.leverage.roots[:, None]
        if joint and len(scores.influence) <= MOST_JOINT:
            norms = np.linalg.norm(loadings, axis=0)
            form = QuadraticForm(self.leverage, *self._both(loadings / norms))
            moments = scores.influence * norms, form.mean, form.sum_of(all_products)
            return Degrees.of_moments(*moments, form.is_exact)
        both, each, count = self._both(loadings @ scores.influence.T), [], len(scores.influence)
        for at in range(count):
            report(f"degrees of freedom {at + 1:,} of {count:,}")
            each.append(self._degrees(both[0][:, [at]], both[1][:, [at]], count))
        return Degrees(tuple(value for value, _ in each), all(exact for _, exact in each))

    def joint_degrees(self, scores: Scores, matrix: Floats) -> float:
        """For a test of the combinations in the matrix's rows."""
        loadings = scores.loadings() @ (matrix @ scores.influence).T * self.leverage.roots[:, None]
        return self._degrees(*self._both(loadings))[0]

    def _both(self, loadings: Floats) -> tuple[Floats, Floats]:
        """Adjusted as the residuals are, and that times each cluster's own I - H."""
        adjusted, lost = self.leverage.adjusted(loadings, power := self.kind.power)
        return adjusted, loadings - lost if power == 1 else self.leverage.adjusted(
            loadings, power - 1
        )[0]

    def _degrees(self, adjusted: Floats, residual: Floats, repeats: int = 1) -> tuple[float, bool]:
        values, vectors = np.linalg.eigh(adjusted.T @ residual)
        if not values[0] > 1e-14 * values[-1]:
            return np.nan, True
        whitening, count = vectors / np.sqrt(values), len(values)
        form = QuadraticForm(self.leverage, adjusted @ whitening, residual @ whitening, repeats)
        return count * (count + 1) / float(form.sum_of(traces)), form.is_exact
