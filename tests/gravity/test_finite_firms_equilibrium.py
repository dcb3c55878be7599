import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp
from hdfe_pml.gravity.firms import entry
from validation.suites import eaton_kortum_sotelo as suite

NAMES = ["A", "B", "C"]
PHI = pd.DataFrame([[5, 0.1, 0.0], [0.4, 2, 0.02], [1, 0.3, 0.2]], NAMES, NAMES)
SPENDING = pd.Series([300.0, 40.0, 1.5], NAMES)
COSTS = pd.Series([0.5, 0.7, 1.0], NAMES)


def draw(phi=PHI, spending=SPENDING, costs=COSTS, **options):
    return hp.gravity.finite_firm_equilibrium(phi, spending, costs, **options)


@pytest.mark.parametrize("shape", [1.1, 2.46, 8.0])
@pytest.mark.parametrize("seed", range(6))
def test_equilibrium_is_that_of_admitting_firms_one_at_a_time(seed, shape):
    streams = np.random.SeedSequence(seed).spawn(4)[1:]
    ranks = np.array([np.random.default_rng(s).exponential(size=700).cumsum() for s in streams])
    world = draw(seed=seed, shape=shape)
    for market in NAMES:
        appeal = (PHI.loc[market].to_numpy()[:, None] / ranks) ** (1 / shape)
        index, firms, sums = 0.0, np.zeros(3, int), np.zeros(3)
        for place in np.argsort(-appeal.ravel()):
            own = appeal.flat[place]
            if own / (index + own) * SPENDING[market] < COSTS[market]:
                break
            index += own
            firms[place // 700] += 1
            sums[place // 700] += own
        rows = world.flows[world.flows["importer"] == market]
        assert rows["firms"].tolist() == firms.tolist()
        np.testing.assert_allclose(rows["trade"], sums / index * SPENDING[market], rtol=1e-12)
        cutoff = (SPENDING[market] / COSTS[market] / index) ** shape
        assert world.markets.at[market, "cutoff"] == pytest.approx(cutoff, rel=1e-11)


def test_a_first_guess_that_is_too_low_does_not_cap_entry(monkeypatch):
    expected = draw().flows
    monkeypatch.setattr(entry, "_HEADROOM", 0.0)
    pd.testing.assert_frame_equal(draw().flows, expected)


def test_draws_depend_on_the_seed_and_not_on_the_order_of_countries():
    shuffled = PHI.loc[["C", "A", "B"], ["B", "C", "A"]]
    expected = draw(dispersion=0.8, seed=3).flows
    again = draw(shuffled, SPENDING[::-1], COSTS.to_dict(), dispersion=0.8, seed=3).flows
    pd.testing.assert_frame_equal(again, expected)
    assert not draw(dispersion=0.8, seed=4).flows.equals(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_firms": 100}, "more than max_firms"),
        ({"spending": SPENDING * 1e12}, "same unit"),
        ({"spending": SPENDING / 2}, "entry cost in 'C'"),
        ({"costs": COSTS[:2]}, "'C' only in"),
        ({"costs": -COSTS}, "not positive"),
        ({"costs": COSTS.to_numpy()}, "never matched by position"),
        ({"phi": PHI * (1 - np.eye(3))}, "home sales"),
        ({"shape": 1}, "above 1"),
        ({"dispersion": -1}, "0 or more"),
        ({"seed": 1.5}, "whole number"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(hp.HdfeError, match=message):
        draw(**options)


@pytest.mark.parametrize(
    "case",
    [suite.gamma, lambda: suite.equilibrium(20, 1e5), suite.zeros],
    ids=["gamma", "entry", "zeros"],
)
def test_claims_hold_and_their_controls_miss(case):
    checks = list(case())
    assert checks
    assert [check for check in checks if not check.passed] == []
