"""The negative binomial."""

from hdfe_pml.absorb.blocks import Block
from hdfe_pml.errors import warn
from hdfe_pml.estimators.arguments import sharing_arguments
from hdfe_pml.estimators.pml import ppml
from hdfe_pml.estimators.shared import Request
from hdfe_pml.fitting.dispersion import Dispersion
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.results.fit import Fit, rows_of
from hdfe_pml.runtime.passes import stream


@sharing_arguments(ppml)
def negbin(
    formula: str,
    data: object,
    dispersion: str | float = "ml",
    *,
    first_step: str = "poisson",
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
    """Negative binomial with Var = mu + alpha·mu². The fit's `dispersion` is alpha.

    Errors allow for the estimation of alpha under "ml", as Stata's nbreg does, and otherwise take
    it as given. A bootstrap, RESET and the score bootstrap estimate it again in each of their fits.

    Args:
        dispersion: A number; "ml"; "two_step" or "iterated", which regress squared residuals on
            the squared mean (Bosquet and Boulhol 2010); or "scale_free", which estimates both
            terms of Var = a·mu + b·mu², and alone does not depend on the outcome's unit.
        first_step: "poisson" or "geometric": the fit that "two_step" and "iterated" start from.
    """
    request, wanted = Request.of("negbin", locals()), Dispersion.parse(dispersion, first_step)
    fit = request.fit(wanted)
    depends_on_unit = wanted.method != "scale_free" and wanted.alpha != 0
    if depends_on_unit and any(stream(_has_fractions, rows_of(fit, "negbin").estimation.blocks)):
        warn(
            f"The outcome {request.model.outcome.text!r} is not a count, and negative binomial "
            'estimates depend on its unit. Use dispersion="scale_free", ppml or gamma, which do '
            "not."
        )
    return fit


def _has_fractions(block: Block) -> bool:
    return bool((block.y % 1).any())
