"""Poisson, gamma, Gaussian and multinomial pseudo-maximum likelihood."""

from hdfe_pml.design.formula import within_markets
from hdfe_pml.errors import SpecificationError, require_choice
from hdfe_pml.estimators.arguments import explaining_keywords, sharing_arguments
from hdfe_pml.estimators.shared import Request
from hdfe_pml.fitting.gamma import Gamma
from hdfe_pml.fitting.least_squares import Gaussian
from hdfe_pml.fitting.poisson import Poisson
from hdfe_pml.fitting.solver import Solver
from hdfe_pml.results.fit import Fit

FAMILIES = {"poisson": Poisson(), "gamma": Gamma(), "gaussian": Gaussian()}


@explaining_keywords
def ppml(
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
    """Poisson pseudo-maximum likelihood with any number of absorbed effects.

    Args:
        formula: As in fixest: `"trade ~ rta + log(dist) | exporter^year + importer^year"`.
        data: A pandas, Polars or Arrow table, or the path of a file. It is never changed.
        cluster: A term such as `"exporter^importer"`, or a list of terms for multi-way clustering.
        vcov: Another kind of variance, such as `Jackknife(...)` or fixest's `"NW(2) ~ id + year"`.
            With neither this nor `cluster`, errors are robust.
        weights: A column, or an expression such as `"1/pop"`. So are `offset` and `exposure`.
        weight_type: "probability", or "frequency" if a row stands for that many observations.
        offset: Added to the linear predictor.
        exposure: Its log is added to the linear predictor.
        subset: The rows to use: a condition such as `"year > 2001"`, or True or False for each.
        panel_id: The unit and the time, as in `"id + year"`, for the lags `l`, `f` and `d`.
        keep_singletons: Keep rows that are alone in a level. The separation check stays on.
        separation: "exact", "none", or any of ppmlhdfe's "fe", "simplex", "ir" and "mu".
        convention: Whose small-sample factors to use: "stata" or "fixest".
        solver: Numerical settings.

    Raises:
        HdfeError: If the input is invalid or the fit does not converge.
    """
    return Request.of("ppml", locals()).fit(Poisson())


@sharing_arguments(ppml)
def pml(
    formula: str,
    data: object,
    family: str = "poisson",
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
    """Pseudo-maximum likelihood with a log link.

    Args:
        family: "poisson", "gamma", or "gaussian" for least squares in levels.

    Raises:
        DataError: If zero outcomes leave gamma without an estimate.
    """
    require_choice("family", family, FAMILIES)
    return Request.of("pml", locals()).fit(FAMILIES[family])


@sharing_arguments(ppml)
def mpml(
    formula: str,
    data: object,
    market: str = "importer",
    *,
    total: str | None = None,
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
    """Multinomial pseudo-maximum likelihood (Sotelo 2019): Poisson on each market's shares.

    The outcome may be flows or shares. Every row with a flow and a market counts in that market's
    sum, even if a regressor is missing. `predict()` gives shares. `predict(new)` holds each
    market's fitted effect fixed, so once regressors change its values no longer add up to one:
    divide them by their sum within the market.

    Args:
        market: A term such as `"importer^year"`. Its effect is absorbed in any case.
        total: The column of market totals, for when some sources are not in the data.
    """
    request = Request.of("mpml", locals())
    if "fe" not in request.settings.checks:
        raise SpecificationError(
            'mpml must drop empty markets, which have no shares. Add "fe" to separation=.'
        )
    return request._replace(model=within_markets(request.model, market, total)).fit(Poisson())
