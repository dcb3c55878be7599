"""Where a variance cannot see all the noise, intervals are widened or say so."""

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp


@pytest.fixture
def firms():
    """Firms lie in states and in five far cities, but one row has moved."""
    random, firm = np.random.default_rng(0), np.arange(800) // 8
    frame = pd.DataFrame({"firm": firm, "state": firm // 2, "x": random.normal(size=800)})
    frame.loc[0, "state"] = 7
    frame["lat"], frame["lon"] = 10 * (firm % 5) + random.uniform(0, 0.1, (2, 800))
    return frame.assign(y=random.poisson(np.exp(2 + 0.3 * frame["x"])))


@pytest.mark.parametrize("kind", [hp.Clustered("state"), hp.Conley("lat", "lon", 100)])
@pytest.mark.parametrize("formula", ["y ~ x | firm", "y ~ x + C(firm)"])
@pytest.mark.filterwarnings("ignore:.*(standard error|semi-definite)")
def test_levels_are_at_least_as_uncertain_as_for_independent_rows(firms, kind, formula):
    robust = hp.ppml(formula, firms)
    fit, rows = robust.with_vcov(kind), firms.iloc[20::100]
    pd.testing.assert_frame_equal(fit.predict_interval(rows), robust.predict_interval(rows))
    pd.testing.assert_frame_equal(fit.margins(kind="mean"), robust.margins(kind="mean"))


def test_near_places_count_as_one_and_every_test_says_so(firms):
    fit = hp.ppml("y ~ x", firms, vcov=hp.Conley("lat", "lon", 100))
    assert fit.effective_clusters()["x"] == pytest.approx(5)
    for result in fit.summary(), fit.wald("x"), fit.lincom("2*x"), fit.margins(), fit.reset():
        assert "effectively only 5" in " ".join(repr(result).split())
    assert "effectively" not in repr(fit.with_vcov("robust").lincom("2*x"))


def test_shares_cannot_be_set_beside_their_market(firms):
    with pytest.raises(hp.SpecificationError, match="add up to one"):
        hp.mpml("y ~ x", firms, market="firm").margins(kind="mean", at={"x": 1})


def test_a_summary_shows_the_f_test_that_wald_gives(firms):
    fit = hp.ppml("y ~ x + lat | state", firms, vcov=hp.Jackknife("state"))
    test, shown = fit.wald("x", "lat"), dict(fit.summary().statistics)
    assert shown[f"Wald F(2, {test.denominator_df:.1f})"] == f"{test.statistic:.2f}"
