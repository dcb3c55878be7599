"""From the `vcov` and `cluster` arguments to a kind of variance, and from that to a matrix."""

from collections.abc import Sequence

import numpy as np

from hdfe_pml.design.model import Model
from hdfe_pml.errors import SpecificationError
from hdfe_pml.variance.bootstrap import Bootstrap
from hdfe_pml.variance.clustered import Clustered
from hdfe_pml.variance.covariance import Variance
from hdfe_pml.variance.r_names import named_variance
from hdfe_pml.variance.sandwich import ModelBased, Robust, VarianceKind
from hdfe_pml.variance.scores import EstimationScores, Scores

_SAMPLED = "The degrees of freedom rest in part on seeded random sums, and are good to about 2%."


def variance_kind(
    vcov: object, cluster: str | Sequence[str] | None, model: Model | None = None
) -> VarianceKind:
    """Robust unless told otherwise."""
    if cluster is not None:
        if vcov is not None:
            raise SpecificationError(
                "Give cluster or vcov, not both. Put the cluster inside the variance, as in "
                'vcov=Jackknife("id") or vcov=Bootstrap("id").'
            )
        return Clustered(cluster)
    if vcov is None:
        return Robust()
    if isinstance(vcov, VarianceKind):
        return vcov
    if isinstance(vcov, str) and (kind := named_variance(vcov, model)) is not None:
        return kind
    raise SpecificationError(
        'vcov must be "robust", "model" (or "iid"), or one of Clustered, Jackknife, BiasReduced, '
        f"Dyadic, Conley, NeweyWest, DriscollKraay and Bootstrap, not {vcov!r}. To cluster, use "
        "cluster=."
    )


def variance_of(scores: Scores, kind: VarianceKind, convention: str) -> Variance:
    """With the degrees of freedom of its tests, if they have any."""
    kind = kind.prepared(scores)
    variance = errors_of(scores, kind, convention)
    degrees = kind.degrees(scores, joint=isinstance(scores, EstimationScores))
    remarks = variance.remarks + (_SAMPLED,) * (degrees is not None and not degrees.is_exact)
    return variance._replace(degrees=degrees, remarks=remarks)


def errors_of(scores: Scores, kind: VarianceKind, convention: str) -> Variance:
    """With no standard error where the residuals cannot give one."""
    variance = kind.estimate(scores, convention)
    if scores.is_exact and (variance.missing.any() or not isinstance(kind, ModelBased)):
        reason = "The model fits every observation exactly, so it has no standard errors."
        return variance.scaled(np.nan)._replace(notes=(), remarks=(reason,), negative=())
    if np.isnan(variance.matrix).all():
        reason = "No residual degree of freedom is counted, so there are no standard errors."
        return variance._replace(notes=(reason,), remarks=(), negative=())
    if scores.nuisance is not None and not isinstance(kind, ModelBased | Bootstrap):
        # The dispersion's error reaches every coefficient, and would disguise a variance of zero.
        alone = kind.estimate(scores.without_nuisance(), convention)
        return variance._replace(floor=variance.matrix - alone.matrix + alone.floor)
    return variance
