"""The pairs and cluster bootstrap. A draw changes the rows' weights, and copies no row twice."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdfe_pml.arrays import Floats
from hdfe_pml.errors import ConvergenceError, DataError, SpecificationError, plural, whole_number
from hdfe_pml.fitting.estimation import Estimation
from hdfe_pml.fitting.gamma import NoGammaEstimate
from hdfe_pml.fitting.refitting import NoEstimate
from hdfe_pml.runtime.passes import joined
from hdfe_pml.runtime.progress import report, showing_progress
from hdfe_pml.variance.covariance import Ids, Variance
from hdfe_pml.variance.sandwich import VarianceKind, one_term, require_clusters, sandwich
from hdfe_pml.variance.scores import EstimationScores, Scores


@dataclass(frozen=True)
class Bootstrap(VarianceKind):
    """Refit on observations, or on the clusters of one term, drawn with replacement.

    Args:
        cluster: One term, such as `"exporter^importer"`. Without it, observations are drawn.
        draws: How many refits. One that has no estimate is left out, with a warning.
        seed: Of the random draws.
    """

    cluster: str | None = None
    draws: int = 500
    seed: int = 0

    def __post_init__(self) -> None:
        self._require_columns(*["cluster"] * (self.cluster is not None))
        object.__setattr__(self, "draws", whole_number("draws", self.draws, 2))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0))

    @property
    def ids(self) -> Ids:
        """The columns it needs."""
        return one_term(self.cluster, "A bootstrap's cluster")

    @property
    def units(self) -> tuple[Ids, ...]:
        """Its cluster, if any."""
        return (self.ids,) * bool(self.ids)

    def estimate(self, scores: Scores, convention: str) -> Variance:
        """Over the draws in which all estimates exist, with no small-sample factor."""
        if not isinstance(scores, EstimationScores):
            raise SpecificationError(
                "A bootstrap variance covers the coefficients only, and not the effects. Use "
                "with_vcov to choose robust or clustered errors first."
            )
        estimation = scores.estimation
        estimation.dataset.local_table("a bootstrap")
        codes = scores.row_codes(self.ids, "a bootstrap") if self.ids else None
        counts = (
            ()
            if codes is None
            else (require_clusters(self.ids, int(codes.max()) + 1, scores.nobs),)
        )
        estimates, failures = [], Counter[str]()
        with showing_progress("Bootstrap"):
            for number, weights in enumerate(self._weights(estimation, codes), 1):
                report(f"draw {number:,} of {self.draws:,}")
                try:
                    with showing_progress("Draw"):  # keeps its iterations off the line
                        estimates.append(scores.redrawn(weights))
                except NoEstimate as error:
                    failures.update(f"no estimate of {name}" for name in error.names)
                except NoGammaEstimate:
                    failures["no gamma estimate"] += 1
                except DataError:
                    failures["too few usable rows"] += 1
                except ConvergenceError:
                    failures["no convergence"] += 1
        notes = self._notes(len(estimates), failures)
        deviations = np.array(estimates) - np.mean(estimates, axis=0)
        matrix = deviations.T @ deviations / (len(estimates) - 1)
        unit = f"clusters of {'^'.join(self.ids)}" if self.ids else "observations"
        used = f"{len(estimates):,} of " * bool(notes) + f"{self.draws:,}"
        label = f"bootstrap of {unit} ({used} draws, seed {self.seed})"
        floor = sandwich(scores, scores.outer(), label).floor
        return Variance(matrix, label, self.units, counts, notes, floor=floor)

    def _weights(self, estimation: Estimation, codes: np.ndarray | None) -> Iterator[Floats]:
        """Rows are drawn in the table's order, so that draws do not depend on the blocks."""
        random, weights = np.random.default_rng(self.seed), estimation.user_weights()
        if codes is None:
            order = np.argsort(joined(estimation.blocks.field("rows")))
            codes, sizes = np.argsort(order), np.ones(len(order))
            if estimation.dataset.model.is_frequency_weighted:
                sizes, weights = weights[order], np.ones(len(order))
        else:
            sizes = np.ones(codes.max() + 1)
        for _ in range(self.draws):
            yield weights * random.multinomial(round(sizes.sum()), sizes / sizes.sum())[codes]

    def _notes(self, used: int, failures: Counter[str]) -> tuple[str, ...]:
        if not failures:
            return ()
        causes = "; ".join(f"{cause} in {count:,}" for cause, count in failures.most_common(8))
        causes += f"; and {plural(len(failures) - 8, 'other cause')}" * (len(failures) > 8)
        lost = f"{self.draws - used:,} of {self.draws:,} bootstrap draws were left out ({causes})."
        if used < 2:
            raise DataError(
                f"{lost} Drop the rarest regressors, or use robust or clustered errors."
            )
        return (f"{lost} The errors describe only the other draws, and may be too small.",)
