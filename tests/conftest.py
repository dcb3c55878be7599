import os
from pathlib import Path
from types import SimpleNamespace

import pytest

import hdfe_pml as hp
from hdfe_pml.absorb import layout
from tests.oracles import dense_poisson
from tests.outside import SOURCES
from tests.panels import random_panel


@pytest.fixture(scope="session", autouse=True)
def compiled_checkout():
    """Compile before any test reads standard error, and let child processes use the same code."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(hp.__file__).parents[1]), prepend=os.pathsep)
        hp.ppml("y ~ x1 | a + b", random_panel(0))
        yield


@pytest.fixture(scope="session", autouse=True)
def no_public_address(tmp_path_factory):
    """Data sets come from the local originals, or else from an earlier download."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HDFE_PML_MIRROR", str(SOURCES))
        if SOURCES.is_dir():
            patch.setenv("HDFE_PML_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def panel():
    return random_panel(0)


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Cut even small data into many blocks, as large data are."""
    monkeypatch.setattr(layout, "SMALLEST_BLOCK", 16)
    monkeypatch.setattr(layout, "BLOCK_ROWS", 40)


@pytest.fixture(params=["one block", "many blocks"])
def any_blocks(request):
    if request.param == "many blocks":
        request.getfixturevalue("tiny_blocks")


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
