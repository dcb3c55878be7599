import numpy as np
import pytest
from scipy.linalg import orth

import hdfe_pml as hp
from tests.oracles import dummies

SIDES, PAIRS = ["exporter^year", "importer^year"], "exporter^importer"
MODEL = f"trade ~ rta + log_tariff | {' + '.join(SIDES)}"
THREE_WAY = f"{MODEL} + {PAIRS}"


@pytest.fixture
def trade():
    """With gaps, zeros and more importers than exporters."""
    panel = hp.simulate_gravity(14, 5, size_spread=0.7, keep=0.9, zero_share=0.15)
    return panel.query("exporter != importer and exporter > 'AAB'").reset_index(drop=True)


def by_the_paper(fit, frame, effects):
    """Pair by pair, with a dense hat matrix."""
    frame = frame.assign(mu=fit.predict()).dropna().reset_index(drop=True)
    root = np.sqrt(frame[["mu"]].to_numpy())
    absorbed = orth(np.hstack([dummies(frame, term) for term in effects]) * root, 1e-10)
    x = frame[["rta", "log_tariff"]].to_numpy() * root
    x -= absorbed @ (absorbed.T @ x)
    bread, e = np.linalg.inv(x.T @ x), (frame["trade"] - frame["mu"]).to_numpy()
    left = np.eye(len(x)) - absorbed @ absorbed.T - x @ bread @ x.T
    pairs, middle = frame.groupby(["exporter", "importer"]).indices, 0
    for rows in pairs.values():
        scaled = e[rows] / root[rows, 0]
        adjusted = np.linalg.pinv(left[np.ix_(rows, rows)] + 0, 1e-8, True) @ scaled
        middle += np.outer(
            scaled @ x[rows], adjusted @ x[rows] * (np.trace(left[np.ix_(rows, rows)]) > 1e-8)
        )
    vcov = len(pairs) / (len(pairs) - 1) * bread @ (middle + middle.T) / 2 @ bread
    pulls = 0
    for side in 0, 1:
        countries = {pair[side] for pair in pairs}
        for country in countries:
            own = [rows for pair, rows in pairs.items() if pair[side] == country]
            periods = [np.eye(5)[frame["year"][rows] - 2000] for rows in own]
            means = [frame["mu"][rows].to_numpy() @ p for rows, p in zip(own, periods, strict=True)]
            inverse = np.linalg.pinv(
                sum(np.diag(m) - np.outer(m, m) / m.sum() for m in means), 1e-11
            )
            moves = [inverse @ (e[rows] @ p) for rows, p in zip(own, periods, strict=True)]
            spread = sum(np.outer(v, v) for v in moves)
            for rows, p, m, v in zip(own, periods, means, moves, strict=True):
                part = (x[rows] * root[rows]).T @ p @ (spread @ m / m.sum() - v)
                pulls += part * len(countries) / (len(countries) - 1)
    return bread @ pulls, vcov


def test_three_way(trade, any_blocks):
    fit = hp.ppml(THREE_WAY, trade, cluster=PAIRS)
    corrected = hp.gravity.bias_correction(fit, time="year")
    bias, vcov = by_the_paper(fit, trade, [*SIDES, PAIRS])
    np.testing.assert_allclose(corrected.bias, bias, 1e-6)
    np.testing.assert_allclose(corrected.coef(), fit.coef()[:2] - bias, 1e-6)
    np.testing.assert_allclose(corrected.vcov(), vcov, 1e-6)


def test_two_way(trade):
    fit = hp.ppml(MODEL, trade)
    corrected = hp.gravity.bias_correction(fit, time="year")
    assert corrected.coef().equals(fit.coef()[:2])
    np.testing.assert_allclose(corrected.vcov(), by_the_paper(fit, trade, SIDES)[1], 1e-6)


def test_a_cross_section_gives_hc2(trade):
    fit = hp.ppml("trade ~ log(dist) | exporter + importer", trade.query("year == 2000"))
    hc2 = fit.with_vcov(hp.BiasReduced()).se().iloc[0] * np.sqrt(fit.nobs / (fit.nobs - 1))
    assert hp.gravity.bias_correction(fit).se().item() == pytest.approx(hc2)


def test_ids_are_known_by_their_rows_and_results_are_kept(trade, tmp_path):
    expected = hp.gravity.bias_correction(hp.ppml(THREE_WAY, trade), time="year")
    for name, term in zip(["it", "jt", "ij"], [*SIDES, PAIRS], strict=True):
        trade[name] = trade.groupby(term.split("^")).ngroup()
    fit = hp.ppmlhdfe("trade rta log_tariff, absorb(ij it jt) cluster(ij)", trade)
    corrected = hp.gravity.bias_correction(fit, time="year")
    np.testing.assert_allclose(corrected.tidy(), expected.tidy(), 1e-6)
    corrected.save(tmp_path / "fit.json")
    again = hp.load(tmp_path / "fit.json")
    assert again.bias.equals(corrected.bias)
    assert str(again.summary()) == str(corrected.summary())
    assert "Weidner and Zylkin" in " ".join(hp.table([fit, corrected]).text().split())


def test_split_panels_against_refits(trade):
    fit, half = hp.ppml(THREE_WAY, trade), sorted(set(trade["importer"]))[::2]
    quarters = trade.groupby([trade["exporter"].isin(half), trade["importer"].isin(half)])
    mean = sum(hp.ppml(THREE_WAY, rows).coef() for _, rows in quarters) / 4
    corrected = hp.gravity.bias_correction(fit, time="year", method="jackknife", splits=[half])
    np.testing.assert_allclose(corrected.coef(), (2 * fit.coef() - mean)[:2], 1e-6)


@pytest.mark.filterwarnings("ignore:.*splits left a slope")
def test_random_splits_are_seeded(trade):
    fit, options = hp.ppml(THREE_WAY, trade), {"time": "year", "method": "jackknife", "splits": 5}
    first, again, other = (hp.gravity.bias_correction(fit, **options, seed=s) for s in (0, 0, 1))
    assert first.bias["rta"] == again.bias["rta"] != other.bias["rta"]
    assert "simulation error" in str(first.summary())


def test_home_sales():
    fit = hp.ppml(THREE_WAY, hp.simulate_gravity(12, 4))
    with pytest.warns(hp.HdfeWarning, match="Home sales are .* largest leverage"):
        hp.gravity.bias_correction(fit, time="year")
    with pytest.raises(hp.DataError, match="does not hold with home sales"):
        hp.gravity.bias_correction(fit, time="year", method="jackknife")


@pytest.mark.parametrize(
    ("model", "fitting", "options", "message"),
    [
        (THREE_WAY, {"weights": "dist"}, {}, "without weights"),
        (THREE_WAY, {"cluster": "exporter"}, {}, "clustered by directed pair"),
        (THREE_WAY, {"cluster": "dist"}, {}, "clustered by directed pair"),
        (THREE_WAY, {}, {"time": None}, "Several rows share"),
        (THREE_WAY, {}, {"splits": 5}, "apply to method"),
        (THREE_WAY, {}, {"method": "jackknife", "splits": [["ZZZ"]]}, "no 'ZZZ'"),
        (f"{MODEL} + dist", {}, {}, "must differ by direction"),
        (f"{THREE_WAY}[year]", {}, {}, "and no others"),
        (MODEL, {}, {"method": "jackknife"}, "have no bias"),
    ],
)
def test_refusals(model, fitting, options, message, trade):
    fit = hp.ppml(model, trade, **fitting)
    with pytest.raises(hp.HdfeError, match=message):
        hp.gravity.bias_correction(fit, **{"time": "year"} | options)


def test_home_sales_are_seen_across_types_and_halves_must_be_halves():
    panel = hp.simulate_gravity(12, 4, ids="integer")
    formula = "trade ~ log_tariff | exporter^year + importer^year + exporter^importer"
    options = {"time": "year", "method": "jackknife"}
    with pytest.raises(hp.DataError, match="home sales"):
        hp.gravity.bias_correction(hp.ppml(formula, panel.astype({"importer": str})), **options)
    fit = hp.ppml(formula, panel.query("border == 1"))
    with pytest.raises(hp.SpecificationError, match="3 of 12"):
        hp.gravity.bias_correction(fit, splits=[[0, 1, 2]], **options)
    with pytest.raises(hp.SpecificationError, match="Remove seed"):
        hp.gravity.bias_correction(fit, splits=[range(6)], seed=1, **options)
