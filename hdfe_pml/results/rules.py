"""From the `vcov` and `cluster` arguments to a variance rule."""

from typing import Any

from hdfe_pml.design.formula import parse_clusters
from hdfe_pml.errors import SpecificationError
from hdfe_pml.inference.dependence import Serial, SharedMember
from hdfe_pml.inference.kinds import Bootstrap, DriscollKraay, Dyadic, NeweyWest
from hdfe_pml.inference.variance import Clustered, Ids, ModelBased, Robust, VarianceRule
from hdfe_pml.results.resampling import Resampled


def variance_rule(vcov: Any, cluster: Any) -> VarianceRule:
    """Robust unless told otherwise."""
    if cluster is not None:
        if vcov is not None:
            raise SpecificationError(
                "Give cluster or vcov, not both. For a cluster bootstrap, write "
                "vcov=Bootstrap(cluster=...)."
            )
        return Clustered(parse_clusters(cluster))
    match vcov:
        case Dyadic():
            return SharedMember((_column(vcov.exporter), _column(vcov.importer)))
        case NeweyWest():
            return Serial(_column(vcov.time), one_term(vcov.panel, "panel"), vcov.lags, False)
        case DriscollKraay():
            return Serial(_column(vcov.time), (), vcov.lags, True)
        case Bootstrap():
            return Resampled(one_term(vcov.cluster, "A bootstrap's cluster"), vcov.draws, vcov.seed)
        case str("model" | "iid"):
            return ModelBased()
        case None | str("robust"):
            return Robust()
    raise SpecificationError(
        'vcov must be "robust", "model" (or "iid"), Dyadic(...), NeweyWest(...), '
        f"DriscollKraay(...) or Bootstrap(...), not {vcov!r}. To cluster, use cluster=."
    )


def one_term(text: Any, role: str) -> Ids:
    """The columns in `a^b`, or none for None."""
    terms = parse_clusters(text)
    if len(terms) > 1:
        raise SpecificationError(
            f'{role} must be one term, such as "exporter^importer", not {text!r}.'
        )
    return terms[0] if terms else ()


def _column(name: str) -> str:
    return name[1:-1] if name[0] == name[-1] == "`" else name
