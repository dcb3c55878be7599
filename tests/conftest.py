import os
from pathlib import Path

import pytest

import hdfe_pml as hp
from hdfe_pml.absorb import layout
from tests.panels import random_panel


@pytest.fixture(scope="session", autouse=True)
def compiled_checkout():
    """Compile before any test reads standard error, and let child processes use the same code."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(hp.__file__).parents[1]), prepend=os.pathsep)
        hp.ppml("y ~ x1 | a + b", random_panel(0))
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
