import pytest

import hdfe_pml as hp
from tests import grammars


@pytest.mark.filterwarnings("ignore::hdfe_pml.HdfeWarning")
@pytest.mark.parametrize("first", [0, 150])
@pytest.mark.parametrize(
    ("call", "estimator"),
    [(grammars.formula_call, hp.fit_many), (grammars.stata_call, hp.ppmlhdfe)],
)
def test_every_text_gives_a_fit_or_our_own_error(call, estimator, first):
    frame, fitted = grammars.frame(), 0
    for text, options in map(call, range(first, first + 150)):
        try:
            fitted += estimator(text, frame, **options) is not None
        except hp.HdfeError:
            continue
    assert 10 < fitted < 140
