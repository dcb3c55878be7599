"""Linear least squares."""

from hdfe_pml.errors import SpecificationError
from hdfe_pml.estimators.shared import Request
from hdfe_pml.existence.sample import parse_checks
from hdfe_pml.fitting.least_squares import Linear
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.results.fit import Fit


def ols(
    formula: str,
    data: object,
    *,
    cluster: str | list[str] | None = None,
    vcov: object = None,
    weights: str | None = None,
    weight_type: str = "probability",
    offset: str | None = None,
    exposure: str | None = None,
    subset: object = None,
    panel_id: str | list[str] | None = None,
    keep_singletons: bool = False,
    separation: str | list[str] = "exact",
    convention: str = "stata",
    solver: Solver | None = None,
) -> Fit:
    """Linear least squares with absorbed effects. The fit has `r2`.

    Arguments are those of `ppml`, and Stata's small-sample factors are reghdfe's. The outcome may
    have any sign, and an offset is subtracted from it. `exposure` and `separation` need a log
    link, and are refused.
    """
    if exposure is not None:
        raise SpecificationError("ols has no log link, so no exposure. Give its log as offset=.")
    if parse_checks(separation) != parse_checks("exact"):
        raise SpecificationError("Least squares has no separation to check. Leave separation= out.")
    request = Request.of("ols", locals())
    return request._replace(settings=request.settings._replace(checks=frozenset())).fit(Linear())
