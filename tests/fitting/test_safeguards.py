"""Cases that each need one safeguard. docs/architecture.md says which."""

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp
from hdfe_pml.fitting import starts
from perf.shapes import SHAPES
from tests.fuzz import our_fit, random_model
from tests.oracles import assert_same, dense_poisson


def heavy_tails(seed):
    rng = np.random.default_rng(seed)
    ids = {"a": rng.integers(0, 8, 100), "b": rng.integers(0, 8, 100)}
    frame = pd.DataFrame({**ids, "x": rng.standard_t(2, 100)})
    return frame.assign(y=rng.lognormal(0, 5, 100) * (rng.random(100) > 0.3))


def test_an_offset_that_a_regressor_cancels(panel):
    fit = hp.ppml("y ~ x1 | a + b", panel.assign(big=300 * panel["x1"]), offset="big")
    plain = dense_poisson(panel, ["x1"], ["a", "b"])
    assert fit.coef()["x1"] + 300 == pytest.approx(plain.coef["x1"], rel=1e-7)
    assert fit.convergence.iterations < 10


def test_levels_of_very_different_sizes():
    assert hp.ppml("y ~ x | a + b", heavy_tails(8)).convergence.iterations <= 11


def test_a_start_that_overflows(panel, monkeypatch):
    wild = np.array([1e200])
    monkeypatch.setattr(
        starts, "step_from_outcomes", lambda *at: (at[2]._replace(slopes=wild), None)
    )
    assert_same(hp.ppml("y ~ x1 | a + b", panel), dense_poisson(panel, ["x1"], ["a", "b"]))


def test_trends_on_few_positive_rows():
    frame, model = SHAPES["pair_trends"](0.15)
    assert hp.ppml(model.formula, frame).convergence.iterations <= 7


def test_a_regressor_that_only_light_rows_identify(panel):
    """In the limit the heavy rows fix the effects, and the light rows then give the slope."""
    light = panel["a"] == 0
    frame = panel.assign(x=panel["b"] ** 2 + panel["x1"] * light)
    fit = hp.ppml("y ~ x | a + b + c", frame.assign(y=panel["y"] * np.where(light, 1e-12, 1)))
    heavy = hp.ppml("y ~ C(b) + C(c) | a", panel[~light])
    offset = heavy.predict(panel[light].assign(a=1), kind="eta")
    limit = dense_poisson(panel[light].assign(known=offset), ["x1"], offset="known")
    assert fit.coef()["x"] == pytest.approx(limit.coef["x1"], rel=1e-6)


def test_gamma_far_from_poisson():
    fits = [hp.pml("y ~ x | a + b", heavy_tails(s).query("y > 0"), family="gamma") for s in (6, 8)]
    assert sum(fit.convergence.iterations for fit in fits) <= 20


def test_gaussian_with_negative_curvature():
    assert our_fit(*random_model(142)).convergence.iterations <= 14


def test_a_slow_spell_far_from_the_solution():
    assert our_fit(*random_model(1505)).convergence.iterations <= 24


@pytest.mark.parametrize("seed", [0, 4])
def test_many_dummies_of_very_different_sizes(seed):
    random, rows = np.random.default_rng(seed), 2000
    ids = {"a": 12, "b": 12, "t": 8, "g": 200}
    frame = pd.DataFrame({name: random.integers(0, count, rows) for name, count in ids.items()})
    frame["x"], frame["known"] = random.normal(size=rows), 2.5 * random.normal(size=rows)
    index = 0.3 * frame["x"] + frame["known"] + 2.5 * random.normal(size=200)[frame["g"]]
    for pair in ("at", "bt", "ab"):
        index += 1.75 * random.normal(size=200)[frame.groupby(list(pair)).ngroup()]
    frame["y"] = np.exp(index + random.normal(size=rows)) * (random.random(rows) < 0.9)
    fit = hp.ppml("y ~ x + i(g) | a^t + b^t + a^b", frame, offset="known")
    absorbed = hp.ppml("y ~ x | g + a^t + b^t + a^b", frame, offset="known")
    np.testing.assert_allclose(fit.tidy().loc["x"], absorbed.tidy().loc["x"], rtol=1e-6)
    assert fit.convergence.iterations <= 20
