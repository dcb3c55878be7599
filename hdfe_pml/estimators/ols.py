"""Linear least squares."""

from hdfe_pml.estimators.arguments import sharing_arguments
from hdfe_pml.estimators.pml import ppml
from hdfe_pml.estimators.shared import Request
from hdfe_pml.fitting.least_squares import Linear
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.results.fit import Fit


@sharing_arguments(ppml)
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

    Stata's small-sample factors are reghdfe's. The outcome may
    have any sign, and an offset is subtracted from it. `exposure` and `separation` need a log
    link, and are refused.
    """
    return Request.of("ols", locals()).for_least_squares().fit(Linear())
