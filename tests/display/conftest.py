import pytest

import hdfe_pml as hp
from tests.panels import random_panel


@pytest.fixture(scope="module")
def data():
    frame = random_panel(2)
    frame["embargo"] = ((frame["y"] == 0) & (frame.index % 5 == 0)).astype(float)
    return frame


@pytest.fixture(scope="module")
def fits(data):
    """The second omits `coarse`, and `embargo` is separated in it."""
    plain = hp.ppml("y ~ x1 + coarse + u | b^c", data)
    with pytest.warns(hp.HdfeWarning, match="separation"):
        return [plain, hp.ppml("y ~ x1 + coarse + embargo | c^b + a", data, cluster="g")]
