import pytest

from hdfe_pml.absorb import layout
from tests.panels import random_panel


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
