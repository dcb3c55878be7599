import pickle

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp
from tests.oracles import dense_poisson, dummies

pytestmark = pytest.mark.filterwarnings("ignore:.*rest on one or two clusters")
COLUMNS = ["estimate", "std_error"]


@pytest.fixture
def data():
    """Unbalanced, with effects that differ by cohort and grow."""
    random = np.random.default_rng(3)
    frame = pd.MultiIndex.from_product([range(60), range(2001, 2008)], names=["id", "year"])
    frame = frame.to_frame(index=False)
    frame["first"] = np.array([0, 2003, 2005, 2006])[frame["id"] % 4]
    frame["size"] = random.normal(size=60)[frame["id"]]
    frame["on"] = ((frame["first"] > 0) & (frame["year"] >= frame["first"])).astype(int)
    frame["x"], frame["w"] = random.normal(size=420), random.uniform(0.5, 2, 420)
    frame["people"] = random.uniform(1, 3, 420)
    effect = frame["on"] * (0.2 + 0.1 * (frame["year"] - frame["first"]))
    frame["y"] = random.poisson(np.exp(2 + 0.5 * frame["size"] + 0.3 * frame["x"] + effect))
    gaps = (random.random(420) < 0.1) & (frame["on"] == 1) & (frame["year"] > frame["first"])
    return frame[~gaps].sample(frac=1, random_state=0)


def fit_of(data, formula="y ~ x | id + year", **options):
    timing = {"unit": "id", "time": "year"} | (
        {} if "treatment" in options else {"cohort": "first"}
    )
    return hp.staggered(formula, data, **timing | options)


def by_hand(data, control="not_yet", lead=0, covariate=None, **options):
    """The dense fit, each row's event time, and the derivative of its effect by the slopes."""
    event = (data["year"] - data["first"]).where(data["first"] > 0)
    has_cell = event >= -lead if control == "not_yet" else event.notna() & (event != -1 - lead)
    cells = pd.get_dummies((data["first"] * 10_000 + data["year"])[has_cell])
    cells = cells.reindex(data.index, fill_value=False).astype(float).add_prefix("c")
    others = data[["x"]]
    if covariate:
        centred = data[covariate] - data.groupby("first")[covariate].transform("mean")
        cells = cells.join(cells.mul(centred, axis=0).add_suffix("_"))
        trends = pd.get_dummies(data["year"], drop_first=True).mul(data[covariate], axis=0)
        others = others.join(trends.add_prefix("t"))
    frame = data.drop(columns="x").join(others).join(cells)
    dense = dense_poisson(frame, [*others, *cells], ["id", "year"], ["id"], **options)
    return dense, event.where(has_cell), np.hstack([0 * others, cells, np.zeros((len(data), 1))])


def average(dense, gradients, weights):
    gradient = np.average(gradients, axis=0, weights=weights)
    return [gradient @ dense.coef, np.sqrt(gradient @ dense.vcov @ gradient)]


@pytest.mark.parametrize("control", ["not_yet", "never"])
@pytest.mark.parametrize(("lead", "covariate"), [(0, None), (1, None), (0, "size")])
def test_averages_are_those_of_explicit_dummies(data, any_blocks, control, lead, covariate):
    fit = fit_of(data, control=control, anticipation=lead, covariates=covariate)
    dense, event, gradients = by_hand(data, control, lead, covariate)
    groups = {
        "overall": event.where(event < 0, "overall").where(event >= 0),
        "event": event,
        "cohort": data["first"].where(event >= 0),
        "period": data["year"].where(event >= 0),
    }
    for by, labels in groups.items():
        table = fit.aggregate(by)
        assert list(table.index) == sorted(labels.dropna().unique())
        assert list(table.columns) == list(fit.tidy().columns)
        expected = [average(dense, gradients, labels == label) for label in table.index]
        np.testing.assert_allclose(table[COLUMNS], expected, rtol=1e-6)


def test_weights_exposure_and_pooled_event_times(data):
    fit = fit_of(data, control="never", weights="w", exposure="people")
    data["off"] = np.log(data["people"])
    dense, event, gradients = by_hand(data, "never", weights="w", offset="off")
    table = fit.aggregate("event", pool=[(None, -3), (1, 2)])
    assert list(table.index) == ["<=-3", -2, 0, "1 to 2", 3, 4]
    for label, rows in ("<=-3", event <= -3), ("1 to 2", event.between(1, 2)):
        expected = average(dense, gradients, rows * data["w"])
        np.testing.assert_allclose(table.loc[label, COLUMNS].astype(float), expected, rtol=1e-6)


@pytest.mark.parametrize("scale", ["level", "proportional"])
def test_errors_in_levels_include_the_effects(data, scale):
    """By the delta method on every dummy, with the part that comes from the units' sizes."""
    dense, event, gradients = by_hand(data)
    full = np.hstack([gradients[:, :-1], data[["x"]], dummies(data, "id"), dummies(data, "year")])
    cells = np.pad(gradients[:, :-1], ((0, 0), (0, full.shape[1] - gradients.shape[1] + 1)))
    shares, mu = (event >= 0).to_numpy() / (event >= 0).sum(), dense.mu
    untreated = mu / np.exp(gradients @ dense.coef.to_numpy())
    base = shares @ untreated if scale == "proportional" else 1
    value = shares @ (mu - untreated) / base
    ratio = 1 + value * (scale == "proportional")
    slope = (shares * mu) @ full - ratio * (shares * untreated) @ (full - cells)
    pulls = full @ np.linalg.pinv(full.T @ (full * mu[:, None]), 1e-12) @ slope * (data["y"] - mu)
    gaps = pd.Series(mu - ratio * untreated, data.index)
    pulls += shares * (gaps - gaps.groupby([data["first"], data["year"]]).transform("mean"))
    error = np.sqrt((pulls.groupby(data["id"]).sum() ** 2).sum() * 60 / 59) / base
    ours = fit_of(data).aggregate(scale=scale)[COLUMNS]
    np.testing.assert_allclose(ours, [[value, error]], rtol=1e-6)


def test_every_way_to_give_the_timing_agrees(data):
    expected = fit_of(data).aggregate("event")
    never, dates = data["first"] == 0, pd.to_datetime(data["year"].astype(str), format="%Y")
    firsts = pd.to_datetime(data["first"].where(~never, 2001).astype(str), format="%Y")
    fits = [
        fit_of(data, treatment="on"),
        fit_of(data.assign(first=data["first"].mask(never))),
        fit_of(data.assign(first=data["first"].mask(never, 9999))),
        fit_of(data.assign(year=dates, first=firsts.mask(never))),
        fit_of(data.assign(year=dates), treatment="on"),
        fit_of(data.assign(a=data["id"] // 8, b=data["id"] % 8), "y ~ x | a^b + year", unit="a^b"),
    ]
    for fit in fits:
        pd.testing.assert_frame_equal(fit.aggregate("event"), expected, rtol=1e-7)


def test_rows_without_a_comparison_are_left_out_and_counted(data):
    changed = data.assign(first=data["first"].replace({0: 2001}))
    fit = fit_of(changed)
    kept = changed.query("first > 2001 and year < 2006")
    assert fit.nobs == len(kept)
    expected = fit_of(kept.assign(first=kept["first"].replace({2006: 0})))
    pd.testing.assert_frame_equal(fit.aggregate("event"), expected.aggregate("event"), rtol=1e-7)
    text = " ".join(str(fit.summary()).split())
    assert "15 units with no untreated period" in text
    assert "from 2006 on are left out" in text


def test_a_cell_of_zeros_leaves_its_averages_undefined(data):
    data.loc[(data["first"] == 2005) & (data["year"] == 2006), "y"] = 0
    with pytest.warns(hp.HdfeWarning):
        fit = fit_of(data)
    for scale in "log", "level":
        with pytest.warns(hp.HdfeWarning, match="cohort 2005 in 2006"):
            table = fit.aggregate("event", scale)
        assert list(table.index[table["estimate"].isna()]) == [1]
    rest = fit_of(data.query("not (first == 2005 and year == 2006)"))
    pd.testing.assert_frame_equal(fit.aggregate(skip_undefined=True), rest.aggregate(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*(collinear|mitted)")
def test_a_collinear_cell_is_not_counted_as_zero(data):
    data["shock"] = ((data["first"] == 2003) & (data["year"] == 2007)).astype(int)
    fit = fit_of(data, "y ~ x + shock | id + year")
    with pytest.warns(hp.HdfeWarning, match="not identified, for cohort 2003 in 2007"):
        table = fit.aggregate("cohort")
    assert table["estimate"].isna().tolist() == [True, False, False]


def test_pretrends_are_tested_against_the_never_treated(data):
    dense, event, gradients = by_hand(data, "never")
    before = gradients[(event < 0).to_numpy()].any(axis=0)
    values = dense.coef.to_numpy()[before]
    expected = values @ np.linalg.solve(dense.vcov[np.ix_(before, before)], values)
    for control in "never", "not_yet":
        test = fit_of(data, control=control).pretrend_test()
        assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-6), before.sum())


def test_simultaneous_bands_hold_together(data):
    fit = fit_of(data, control="never")
    table, covariance = fit.aggregate("event", simultaneous=True), fit.averages("event").vcov()
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(len(table)), covariance, 40_000)
    inside = (np.abs(draws) < (table["upper"] - table["estimate"]).to_numpy()).all(axis=1)
    assert inside.mean() == pytest.approx(0.95, abs=0.005)


def test_plots_tables_and_files_have_the_averages(data, tmp_path):
    from matplotlib.figure import Figure

    fit = fit_of(data, control="never")
    ax = hp.eventplot(fit, ax=Figure().subplots())
    (band,) = (part for part in ax.collections if part.get_label() == "simultaneous band")
    limits = fit.aggregate("event", simultaneous=True)[["lower", "upper"]]
    np.testing.assert_allclose(np.array(band.get_segments())[:, :, 1], limits)
    assert f"{fit.aggregate()['estimate'].item():.3f}" in str(hp.table([fit]))
    fit.save(tmp_path / "fit.json")
    for again in hp.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(again.aggregate("cohort"), fit.aggregate("cohort"))
        assert str(again.summary()) == str(fit.summary())


def test_another_variance_needs_no_refit(data):
    kind = hp.BiasReduced("id")
    changed, fitted = fit_of(data).with_vcov(kind), fit_of(data, vcov=kind)
    pd.testing.assert_frame_equal(changed.aggregate("event"), fitted.aggregate("event"))
    assert changed.aggregate()["df"].item() < 59


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("on = on * (year < 2007)", {"treatment": "on"}, "switches off in"),
        ("on = on * 2", {"treatment": "on"}, "must be 0 or 1"),
        ("first = first + (year == 2004) * (first > 0)", {}, "varies within 44 units"),
        ("first = first * 0", {}, "no effect to estimate"),
        ("first = first * 1.0001", {}, "whole number"),
        ("x = x", {"treatment": "on", "cohort": "first"}, "either cohort= or treatment="),
        ("x = x", {"formula": "y ~ on | id + year", "treatment": "on"}, "Leave it out"),
        ("x = x", {"formula": "y ~ x | id"}, "no effects by period"),
        ("first = first.mask(first == 0)", {"formula": "y ~ x | first + year"}, "write 0"),
        ("year = year - 2003\nfirst = first.mask(first == 0) - 2003", {}, "also a period"),
        ("year = year - 2001\nfirst = id.mask(id < 9) % 3", {}, "also a period"),
        ("x = x", {"control": "later"}, "not_yet"),
        ("x = x", {"cohort": "frist"}, "first"),
    ],
)
def test_bad_designs_are_refused(data, change, options, message):
    with pytest.raises(hp.HdfeError, match=message):
        fit_of(data.eval(change), **options)


def test_a_covariate_that_varies_has_a_slope_in_every_period(data):
    fit = fit_of(data, "y ~ 1 | id + year", covariates="x")
    data["v"], data["x"] = data["x"], data["x"] * (data["year"] == 2001)
    dense, event, gradients = by_hand(data, covariate="v")
    np.testing.assert_allclose(
        fit.aggregate()[COLUMNS], [average(dense, gradients, event >= 0)], rtol=1e-6
    )


def test_zeros_in_part_of_a_cell_leave_it_undefined(data):
    data["north"] = data["id"] % 8 < 4
    data.loc[data.eval("north and first == 2005 and year == 2006"), "y"] = 0
    with pytest.warns(hp.HdfeWarning):
        fit = fit_of(data, covariates="north")
    with pytest.warns(hp.HdfeWarning, match="cohort 2005 in 2006"):
        assert fit.aggregate(scale="level")["estimate"].isna().all()


def test_a_date_belongs_to_the_period_that_holds_it(data):
    firsts = pd.to_datetime(data["first"].replace({0: 2020}).astype(str) + "-03-02")
    years = pd.to_datetime(data["year"].astype(str))
    fit = fit_of(data.assign(year=years.dt.to_period("Y"), first=firsts))
    pd.testing.assert_frame_equal(fit.aggregate("event"), fit_of(data).aggregate("event"))
    with pytest.warns(hp.HdfeWarning, match="3 fall between"):
        fit_of(data.assign(year=years, first=firsts))


def test_anticipation_counts_in_event_time(data):
    expected = fit_of(data, anticipation=1).aggregate()
    spaced = data.assign(year=4 * data["year"], first=4 * data["first"])
    pd.testing.assert_frame_equal(fit_of(spaced, anticipation=4).aggregate(), expected)
    fits = [
        fit_of(data, subset="year != 2004", anticipation=1),
        fit_of(data.query("year != 2004"), anticipation=1),
    ]
    pd.testing.assert_frame_equal(*(fit.aggregate() for fit in fits))


def test_other_ways_to_write_the_effects(data):
    expected = fit_of(data, "y ~ x | first + year", vcov="robust").aggregate()
    for formula, unit in ("y ~ x + C(first) + C(year)", "id"), ("y ~ x | first + year", "first"):
        fit = fit_of(data, formula, unit=unit, vcov="robust")
        pd.testing.assert_frame_equal(fit.aggregate(), expected, rtol=1e-6)


def test_a_dummy_cannot_date_a_start_in_a_gap(data):
    fit = fit_of(data.query("not (id == 2 and year == 2005)"), treatment="on")
    assert "first treated row of 1 unit," in " ".join(fit.notes)
    assert "gap" not in " ".join(fit_of(data, treatment="on").notes)


def test_predictions_keep_the_timing(data):
    fit = fit_of(data, treatment="on")
    pd.testing.assert_series_equal(fit.predict(data), fit.predict(), rtol=1e-6)
    with pytest.raises(hp.SpecificationError, match="'on' differs"):
        fit.predict(data.assign(on=0))


def test_few_clusters_are_judged_for_the_overall_effect(data):
    fit = fit_of(data.query("first == 0 or (first == 2006 and id < 20)").query("year <= 2006"))
    count = fit.effective_clusters()["first::2006:year::2006"]  # the only cell
    expected = f"the overall effect is too narrow, with effectively only {count:.0f} clusters"
    assert expected in " ".join(repr(fit.aggregate()).split())


def test_a_table_names_the_scale(data):
    fit = fit_of(data)
    assert "Scale of averages log level" in " ".join(
        str(hp.table([fit, fit.averages(scale="level")])).split()
    )


def test_sunab_points_here(data):
    with pytest.raises(hp.SpecificationError, match="staggered"):
        hp.ppml("y ~ sunab(first, year) | id + year", data)


def test_stored_averages_keep_their_degrees_of_freedom(data, tmp_path):
    fit = fit_of(data, control="never", vcov=hp.Jackknife("id"))
    fit.save(tmp_path / "fit.json")
    for stored in (hp.load(tmp_path / "fit.json"), fit.without_data()):
        assert str(stored.summary()) == str(fit.summary())
        for by in ("overall", "event", "cohort", "period"):
            pd.testing.assert_frame_equal(stored.aggregate(by), fit.aggregate(by))
        with pytest.warns(hp.HdfeWarning, match="Without the rows"):
            stored.aggregate("event", pool=[(1, 2)])
    assert "df" not in pickle.loads(pickle.dumps(fit)).with_vcov(cluster="id").aggregate()


def test_the_degrees_of_an_average_are_those_of_its_combination(data):
    fit = fit_of(data, control="never", vcov=hp.Jackknife("id"))
    _, event, gradients = by_hand(data, "never")
    shares = gradients[(event >= 0).to_numpy()].mean(axis=0)
    overall = fit.nlcom(lambda b: b @ shares)[[*COLUMNS, "df"]]
    np.testing.assert_allclose(fit.without_data().aggregate()[[*COLUMNS, "df"]], overall, 1e-6)


def test_errors_without_clusters_say_so(data):
    fit = fit_of(data, vcov=hp.Jackknife())
    assert "rows of a unit as independent" in " ".join(str(fit.summary()).split())
    assert "independent" not in str(fit.with_vcov(hp.Jackknife("id")).summary())
