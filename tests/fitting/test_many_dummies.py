import numpy as np
import pytest

import hdfe_pml as hp
from tests.oracles import assert_same, dense_poisson, formula, separated_rows
from tests.panels import random_panel

CELLS = [f"cell{k}" for k in range(1, 24)]


def with_cells(seed):
    frame, random = random_panel(seed, rows=1500), np.random.default_rng(seed + 100)
    cell = random.integers(0, 24, len(frame))
    frame["y"] *= np.exp(random.normal(size=24))[cell]
    return frame.assign(**{name: 1.0 * (cell == k) for k, name in enumerate(CELLS, 1)})


@pytest.mark.parametrize("roles", [{}, {"weights": "w", "offset": "off"}])
@pytest.mark.parametrize("dense", [[], ["x1"]])
def test_dummies_are_projected_twice(dense, roles, any_blocks):
    frame, regressors = with_cells(1), dense + CELLS
    fit = hp.ppml(formula(regressors, ["a", "b"]), frame, cluster="a", **roles)
    assert_same(fit, dense_poisson(frame, regressors, ["a", "b"], ["a"], **roles))
    assert fit.convergence.iterations <= 2


def test_a_dummy_that_separates_only_with_the_effects():
    frame = with_cells(2)
    frame["cell1"] = (frame["b"] == frame["b"].iloc[0]) & (frame["y"] > 0)
    with pytest.warns(hp.HdfeWarning, match="cell1 has no finite estimate"):
        fit = hp.ppml(formula(CELLS, ["a", "b"]), frame)
    separated = separated_rows(frame, CELLS, ["a", "b"])
    assert separated.any()
    assert (fit.sample != "used").tolist() == separated.tolist()
    assert_same(fit, dense_poisson(frame[~separated], CELLS[1:], ["a", "b"]))
