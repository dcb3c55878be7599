"""From the `vcov` and `cluster` arguments to a variance rule."""

from typing import Any

from hdfe_pml.design.formula import parse_clusters
from hdfe_pml.errors import SpecificationError, require_choice
from hdfe_pml.inference.variance import Clustered, Robust, VarianceRule


def variance_rule(vcov: Any, cluster: Any) -> VarianceRule:
    """Robust unless told otherwise."""
    if cluster is not None:
        if vcov is not None:
            raise SpecificationError("Give cluster or vcov, not both.")
        return Clustered(parse_clusters(cluster))
    if vcov is not None:
        require_choice("vcov", vcov, ["robust"])
    return Robust()
