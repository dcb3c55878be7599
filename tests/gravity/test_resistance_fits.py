import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import hdfe_pml as hp

COSTS = "log(dist) + border"
EFFECTS = "exporter^year + importer^year"
TERMS = ["inward_term", "outward_term"]
ROLES = {"reference": 2, "by": "year"}


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    year, i, j = np.indices((2, 8, 8)).reshape(3, -1)
    sizes, dist, border = rng.normal(size=(2, 8)), rng.lognormal(5, 1, (8, 8))[i, j], 1 * (i != j)
    mean = np.exp(sizes[year, i] + sizes[year, j] - 1.5 * border + 7) / dist
    trade = mean * rng.lognormal(0, 0.4, len(i)) * (rng.random(len(i)) > 0.08 * border)
    columns = {"year": year, "exporter": i, "importer": j, "dist": dist, "border": border}
    return pd.DataFrame(columns | {"trade": trade}).sample(frac=1, random_state=0)


def openness(coef, data):
    return data["dist"] ** coef["log(dist)"] * np.exp(coef["border"] * data["border"])


def solved(coef, data, flows):
    table = data.assign(t=openness(coef, data), x=flows)
    return hp.gravity.solve_resistance(table, openness="t", flow="x", **ROLES)


@pytest.mark.parametrize("effects", ["own", "importer", "exporter"])
def test_poisson_effects_solve_the_system(panel, effects):
    fit = hp.ppml(f"trade ~ {COSTS} | importer^year + year^exporter", panel)
    found = hp.gravity.fitted_resistance(fit, panel, effects=effects, **ROLES)
    expected = solved(fit.coef(), panel, panel["trade"])
    pd.testing.assert_frame_equal(found.countries, expected.countries, rtol=1e-7)
    pd.testing.assert_series_equal(found.flows, expected.flows, rtol=1e-7)
    assert hp.gravity.adding_up(fit, panel, by="year").holds


def test_least_squares_against_explicit_dummies(panel):
    data = panel.query("year == 0").sort_values(["exporter", "importer"])
    used, dummies = data["trade"].to_numpy() > 0, np.eye(8)
    columns = [np.log(data["dist"]), data["border"], dummies[data["exporter"]]]
    design = np.column_stack([*columns, dummies[data["importer"]][:, 1:]])
    b = np.linalg.lstsq(design[used], np.log(data["trade"][used]))[0]
    costs, flows = np.exp(design[:, :2] @ b[:2]).reshape(8, 8), data["trade"].values.reshape(8, 8)
    e, m, output, spending = np.exp(b[2:10]), np.exp([0, *b[10:]]), flows.sum(1), flows.sum(0)
    expected = {
        "importer": [spending / m / spending[0], costs @ m * spending[0]],
        "exporter": [e @ costs / spending[0], output / e * spending[0]],
    }
    fit = hp.ols(f"log(trade) ~ {COSTS} | exporter + importer", data[used])
    for effects, terms in expected.items():
        found = hp.gravity.fitted_resistance(fit, data, reference=0, effects=effects)
        assert_allclose(found.countries[TERMS].T, terms, rtol=1e-7)
    report = hp.gravity.adding_up(fit, data)
    gaps = np.log(e * (costs @ m) / output)
    assert_allclose(report.countries["output_gap"], gaps, atol=1e-7)
    slope = np.polyfit(np.log(output), gaps, 1)[0]
    assert report.summary().loc["output", "slope_on_size"] == pytest.approx(slope)
    assert "do not add up" in repr(report)
    from matplotlib.figure import Figure

    points = report.plot(ax=Figure().subplots()).lines[1].get_xydata()
    assert_allclose(points.T, [output, output * np.exp(gaps)], rtol=1e-7)


def test_a_fit_of_shares_is_scaled_to_spending(panel):
    fit = hp.mpml(f"trade ~ {COSTS} | exporter^year", panel, market="importer^year")
    gaps = hp.gravity.adding_up(fit, panel, by="year").summary()["largest_gap"]
    assert gaps["spending"] < 1e-7 < 0.01 < gaps["output"]
    found = hp.gravity.fitted_resistance(fit, panel, effects="importer", **ROLES)
    assert_allclose(found.countries[TERMS], solved(fit.coef(), panel, found.flows).countries[TERMS])


def test_missing_home_sales(panel):
    data = panel.assign(trade=panel["trade"].mask(panel.eval("border == 0 and exporter < 3")))
    fit = hp.ppml(f"trade ~ {COSTS} | {EFFECTS}", data)
    with pytest.raises(hp.DataError, match="infer_home=True"):
        hp.gravity.adding_up(fit, data, by="year")
    report = hp.gravity.adding_up(fit, data, by="year", infer_home=True)
    assert report.holds
    assert report.countries["home_inferred"].sum() == 6
    found = hp.gravity.fitted_resistance(fit, data, infer_home=True, **ROLES)
    expected = solved(fit.coef(), data, data["trade"].fillna(fit.predict(data)))
    assert_allclose(found.countries, expected.countries, rtol=1e-7)


def test_a_country_that_sells_nothing_has_no_outward_term(panel):
    data = panel.assign(trade=panel["trade"].mask(panel["exporter"] == 5, 0))
    fit = hp.ppml(f"trade ~ {COSTS} | {EFFECTS}", data)
    found = hp.gravity.fitted_resistance(fit, data, **ROLES).countries
    expected = solved(fit.coef(), data, data["trade"]).countries
    expected.loc[(slice(None), 5), "outward_term"] = np.nan
    assert_allclose(found, expected, rtol=1e-7)


def test_fits_that_would_mislead(panel):
    fit = hp.ppml(f"trade ~ {COSTS} | {EFFECTS}", panel)
    with pytest.raises(hp.DataError, match="lacks the outcome"):
        hp.gravity.adding_up(fit, panel.assign(trade=panel["trade"] * 1e3), by="year")
    with pytest.raises(hp.SpecificationError, match=r"exporter\^year"):
        hp.gravity.fitted_resistance(hp.ppml("trade ~ border | importer", panel), panel, **ROLES)
    with pytest.raises(hp.SpecificationError, match="cannot be recovered"):
        hp.gravity.adding_up(hp.ols("trade ~ border", panel), panel, by="year")
    paired = hp.ppml(f"trade ~ 1 | {EFFECTS} + exporter^importer", panel)
    with pytest.warns(hp.HdfeWarning, match="normalisation"):
        hp.gravity.fitted_resistance(paired, panel, **ROLES)
    abroad = panel.query("border == 1")
    with pytest.warns(hp.HdfeWarning, match="16 of them home sales"):
        hp.gravity.adding_up(hp.ppml("trade ~ dist", abroad), abroad, by="year")


def plain_structural_estimate(panel, method):
    """Iterative scaling inside the textbook iteration, or inside a general optimiser."""
    data = panel.sort_values(["year", "exporter", "importer"])
    flows = data["trade"].to_numpy().reshape(2, 8, 8)
    used = flows.ravel() > 0
    x = np.column_stack([np.log(data["dist"]), data["border"], np.ones(128)])

    def residuals(b):
        fitted = np.exp(x @ b).reshape(2, 8, 8)
        for _ in range(1000):
            fitted *= flows.sum(1, keepdims=True) / fitted.sum(1, keepdims=True)
            change = flows.sum(2, keepdims=True) / fitted.sum(2, keepdims=True)
            fitted *= change
            if np.abs(change - 1).max() < 1e-14:
                break
        return np.log(flows.ravel()[used] / fitted.ravel()[used]) - b[2]

    b = np.array([-1, -1.5, 0])
    if method == "constrained":
        return optimize.least_squares(residuals, b, jac="3-point", ftol=1e-14, xtol=1e-12).x
    for _ in range(40):
        b = b + np.linalg.lstsq(x[used], residuals(b))[0] * [1, 1, 0]
        b[2] += residuals(b).mean()
    return b


def wild_samples(panel, draws, seed):
    rng, used = np.random.default_rng(seed), panel.query("trade > 0")
    dummies = [np.eye(16)[8 * used["year"] + used[side]] for side in ("exporter", "importer")]
    design, logs = (
        np.column_stack([np.log(used["dist"]), used["border"], *dummies]),
        np.log(used["trade"]),
    )
    b, _, rank, _ = np.linalg.lstsq(design, logs)
    noise = (logs - design @ b) * np.sqrt(len(used) / (len(used) - rank))
    for _ in range(draws):
        signs = rng.choice([-1, 1], (8, 8))[used["exporter"], used["importer"]]
        yield panel.assign(trade=np.exp(design @ b + signs * noise)).fillna(0)


@pytest.mark.parametrize("method", ["iterated", "constrained"])
def test_structural_estimates_and_bootstrap_against_plain_methods(panel, method):
    options = {"by": "year", "method": method, "draws": 3, "seed": 5}
    fit = hp.gravity.structural_ols(f"log(trade) ~ {COSTS}", panel, **options)
    assert_allclose(fit.coef(), plain_structural_estimate(panel, method), atol=1e-6)
    draws = [plain_structural_estimate(sample, method) for sample in wild_samples(panel, 3, 5)]
    assert_allclose(fit.se(), np.std(draws, axis=0, ddof=1), atol=1e-6)
    assert fit.nobs == (panel["trade"] > 0).sum()
    assert_allclose(
        fit.resistance(2).countries, solved(fit.coef(), panel, panel["trade"]).countries
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("trade ~ border", "log of a column"),
        ("log(trade) ~ border | exporter", "place of any effects"),
        ("log(trade) ~ border + offset(log(dist))", "takes no offset"),
        ("log(trade) ~ border + exporter", "'exporter' is a combination"),
        ("log(trade) ~ border + I(1 - border)", "is a combination"),
    ],
)
def test_structural_formulas_that_are_refused(panel, formula, message):
    with pytest.raises(hp.HdfeError, match=message):
        hp.gravity.structural_ols(formula, panel, by="year")


def test_given_totals_recover_exact_gravity(panel):
    data = panel.assign(
        exact=solved({"log(dist)": -0.8, "border": -2}, panel, panel["trade"]).flows
    )
    for total, side in [("Y", "exporter"), ("E", "importer")]:
        data[total] = data.groupby(["year", side])["exact"].transform("sum")
    data["seen"] = data["exact"] * (data["trade"] > 0)
    options = {"by": "year", "output": "Y", "spending": "E", "draws": 2}
    fit = hp.gravity.structural_ols(f"log(seen) ~ {COSTS}", data, **options)
    assert_allclose(fit.coef(), [-0.8, -2, 0], atol=1e-9)
    assert_allclose(fit.resistance(2).flows, data["exact"], rtol=1e-8)
