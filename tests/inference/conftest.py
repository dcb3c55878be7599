from types import SimpleNamespace

import pytest

import hdfe_pml as hp
from tests.oracles import dense_poisson

ROLES = {
    "plain": {},
    "weights and offset": {"weights": "w", "offset": "off"},
    "frequencies": {"weights": "n", "weight_type": "frequency"},
}


@pytest.fixture(params=list(ROLES))
def case(request, panel, any_blocks):
    """One panel under each kind of weight, with ways to fit it by the product and by dummies."""
    roles = ROLES[request.param]
    frequency = "weight_type" in roles
    given = {"weights": roles.get("weights"), "frequency": frequency, "offset": roles.get("offset")}

    def fit(formula="y ~ x1 + x2 | a + b", **options):
        return hp.ppml(formula, panel, **roles, **options)

    def dense(regressors=("x1", "x2"), frame=panel, **options):
        return dense_poisson(frame, regressors, ["a", "b"], **given | options)

    return SimpleNamespace(
        frame=panel,
        fit=fit,
        dense=dense,
        frequency=frequency,
        weights=panel[roles["weights"]].to_numpy(float) if roles else panel["y"].to_numpy() * 0 + 1,
        offset=panel["off"].to_numpy() * ("offset" in roles),
    )
