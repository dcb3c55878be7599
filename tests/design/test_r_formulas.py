import pickle

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp
from tests.oracles import assert_same, dense_poisson


@pytest.fixture
def frame(panel):
    """A shuffled panel of 40 units, every second year, with gaps and missing values."""
    unit, wave = np.divmod(np.arange(400), 10)
    frame = panel.assign(
        id=unit, year=2000 + 2 * wave, word=np.array(["lo", "mid", "hi"])[panel["c"]]
    )
    frame = frame.assign(
        **{"gdp.o": frame["w"], "firm.size": frame["u"], "m": frame["u"].mask(frame["d"] == 0)}
    )
    return frame.sample(380, random_state=0)


def fitted_with(frame, values, **options):
    return hp.ppml("y ~ made | a", frame.assign(made=values), **options)


TERMS = {
    "I(-x1^2)": lambda d: -(d.x1**2),
    "log(gdp.o^2 + 1)": lambda d: np.log(d.w**2 + 1),
    "I(firm.size * gdp.o)": lambda d: d.u * d.w,
    "I(!x2)": lambda d: 1 - d.x2,
    "I(!c == 1 & u > 0)": lambda d: (d.c != 1) & (d.u > 0),
    "I(u * !(c == 1 | d == 1))": lambda d: d.u * ((d.c != 1) & (d.d != 1)),
    "I((u > 0) == TRUE)": lambda d: d.u > 0,
    "I(u * g %in% c(1:5, 9))": lambda d: d.u * d.g.isin([1, 2, 3, 4, 5, 9]),
    "I((c * d) %in% 2L)": lambda d: d.c * d.d == 2,
    'I(!word %in% c("lo", "hi"))': lambda d: d.word == "mid",
    "I(2 * g %% 3)": lambda d: 2 * (d.g % 3),
    "as.integer(3 * u)": lambda d: np.trunc(3 * d.u),
    "pmax(u, 0)": lambda d: d.u.clip(0),
    "pmax(u, 0, w - 1)": lambda d: np.maximum(d.u.clip(0), d.w - 1),
    "log(w, n + 1)": lambda d: np.log(d.w) / np.log(d.n + 1),
    "log(w, base=10)": lambda d: np.log10(d.w),
    "ifelse(d == 0, 0, m)": lambda d: d.m.fillna(0),
    "ifelse(is.na(m), 1, m)": lambda d: d.m.fillna(1),
    "ifelse(m > 0, u, 0)": lambda d: d.m.clip(0),
    "ifelse(m > 0 | c == 1, 1, 0)": lambda d: (
        (1.0 * (d.m > 0)).where(d.m.notna()).mask(d.c == 1, 1)
    ),
    "I(m %in% 1 | u > 0)": lambda d: d.u > 0,
    "I(m * ifelse(c == 1, 1, 2))": lambda d: d.m * np.where(d.c == 1, 1, 2),
}


@pytest.mark.parametrize("term", TERMS)
def test_code_means_what_it_does_in_r(term, frame):
    fit, expected = hp.ppml(f"y ~ {term} | a", frame), fitted_with(frame, TERMS[term](frame))
    assert fit.coef().index[0] == term
    assert_same(fit, expected)
    pd.testing.assert_series_equal(fit.predict(frame), expected.predict(), rtol=1e-6)


def earlier(frame, column, years):
    moved = frame.assign(year=frame["year"] + years, value=column)[["id", "year", "value"]]
    return frame.merge(moved, how="left", on=["id", "year"])["value"].set_axis(frame.index)


LAGS = {
    "l(x1)": lambda d: earlier(d, d.x1, 2),
    "f(m, 2)": lambda d: earlier(d, d.m, -4),
    "l(x1, -1)": lambda d: earlier(d, d.x1, -2),
    "d(log(w), 2)": lambda d: np.log(d.w / earlier(d, d.w, 4)),
    "log(l(w)):u": lambda d: np.log(earlier(d, d.w, 2)) * d.u,
    "l(d(x1))": lambda d: earlier(d, d.x1, 2) - earlier(d, d.x1, 4),
}


@pytest.mark.parametrize("term", LAGS)
def test_lags_follow_time_and_come_before_the_subset(term, frame):
    fit = hp.ppml(f"y ~ {term} | a", frame, panel_id="~id + year", subset="year != 2008")
    values = LAGS[term](frame)
    assert_same(fit, fitted_with(frame[frame["year"] != 2008], values))
    assert fit.predict(frame).isna().equals(values.isna().rename("mu"))
    assert_same(pickle.loads(pickle.dumps(fit)).with_vcov("robust"), fit)


@pytest.mark.parametrize(
    ("term", "names", "columns"),
    [
        ("factor(word)", ["factor(word)lo", "factor(word)mid"], lambda d: [d.c == 0, d.c == 1]),
        ('relevel(factor(word), ref = "mid")', None, lambda d: [d.c == 2, d.c == 0]),
        ("factor(1.0 * c):u", None, lambda d: [d.u * (d.c == k) for k in range(3)]),
        ("i(d, 1:2)", ["d::0", "d::3"], lambda d: [d.d == 0, d.d == 3]),
        ("i(d, u, TRUE, 0:1)", ["d::1:u"], lambda d: [d.u * (d.d == 1)]),
        ('i(d, bin = "bin::2")', ["d::2"], lambda d: [d.d >= 2]),
        ('i(d, bin = list("1+" = 1:3))', ["d::1+"], lambda d: [d.d >= 1]),
        ("i(d, bin={'low': [0, 1]}, ref=3)", ["d::low", "d::2"], lambda d: [d.d < 2, d.d == 2]),
        ("i(c, ref = 0):u", ["c::1:u", "c::2:u"], lambda d: [d.u * (d.c == k) for k in (1, 2)]),
        ("u:i(c, x1, keep = 2)", ["u:c::2:x1"], lambda d: [d.u * d.x1 * (d.c == 2)]),
        ('i(x2, word, ref = 0, keep2 = "hi")', ["x2::1:word::hi"], lambda d: [d.x2 * (d.c == 2)]),
        ("i(g > 9)", ["g > 9::True"], lambda d: [d.g > 9]),
    ],
)
def test_factors(term, names, columns, frame):
    fit = hp.ppml(f"y ~ {term} | as.factor(a)", frame)
    made = {f"z{k}": 1.0 * column for k, column in enumerate(columns(frame))}
    assert_same(fit, dense_poisson(frame.assign(**made), made, ["a"]))
    assert names is None or list(fit.coef().index[:-1]) == names
    np.testing.assert_allclose(fit.predict(frame[:3]), fit.predict()[:3])


def test_roles_take_expressions(frame):
    made = frame.assign(p=1 / frame["w"], o=np.log(frame["n"]) + frame["off"])
    expected = dense_poisson(made, ["x1"], ["a"], ["g"], weights="p", offset="o")
    options = {"weights": "~1/gdp.o", "cluster": "~g"}
    for fit in (
        hp.ppml("y ~ x1 + offset(log(n)) | a", frame, offset="~off", **options),
        hp.ppml("y ~ offset(off) + x1 + offset(log(n)) | a", frame, **options),
        hp.ppml("y ~ x1 | a", frame, exposure="n * exp(off)", **options),
    ):
        assert_same(fit, expected)
        np.testing.assert_allclose(fit.predict(frame.assign(n=2 * frame["n"])), 2 * expected.mu)
    assert_same(
        hp.ppml("y ~ x1 | a", frame.assign(**{"1/w": 1}), weights="1/w"),
        hp.ppml("y ~ x1 | a", frame),
    )


@pytest.mark.parametrize("estimator", [hp.ppml, hp.ols, lambda *a, **k: hp.mpml(*a, "b", **k)])
def test_a_subset_is_the_filtered_data(estimator, frame):
    rows = (frame["m"] > 0) | (frame["word"] == "hi")
    expected = estimator("y ~ x1 | a", frame[rows])
    for subset in '~m > 0 | word == "hi"', rows, rows.to_numpy():
        fit = estimator("y ~ x1 | a", frame, subset=subset)
        assert_same(fit, expected)
        assert (fit.sample == "used").equals(rows.rename("sample"))


def test_a_subset_keeps_a_files_leading_zeros(frame, tmp_path):
    frame.assign(code=frame["c"].map("{:02}".format)).to_csv(path := tmp_path / "data.csv")
    assert hp.ppml("y ~ x1", path, subset='code %in% c("01")').nobs == (frame["c"] == 1).sum()


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("cluster", hp.Clustered("id")),
        ("twoway", hp.Clustered(["id", "year"])),
        ("cluster ~ a^b", hp.Clustered("a^b")),
        ("HC1", "robust"),
        ("NW(lag = 1)", hp.NeweyWest("year", "id", 3)),
        ("DK(1) ~ year", hp.DriscollKraay("year", 3)),
        ('conley("100mi") ~ g + h', hp.Conley("g", "h", 160.934)),
    ],
)
def test_names_of_variances(text, same, frame):
    fit = hp.ppml("y ~ x1 | id", frame, vcov=text, panel_id=["id", "year"])
    assert_same(fit, fit.with_vcov(same))


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("x1", {"vcov": "hc3"}, r"Jackknife\(\)"),
        ("x1", {"vcov": "NW(2)"}, "needs its columns"),
        ("x1", {"vcov": 'conley(9, distance = "triangular") ~ g + h'}, "spherical"),
        ("x1", {"weights": "log(w)"}, "negative"),
        ("x1", {"offset": "log(x2)"}, "infinite or undefined"),
        ("x1", {"subset": [1, 2, 3]}, "True or False"),
        ("x1", {"panel_id": "id"}, "the unit and then the time"),
        ("l(x1)", {"panel_id": "a + year"}, "repeated times"),
        ("log(l(w, 1:2))", {"panel_id": "id + year"}, "a term of its own"),
        ("l(x1, 1, fill = 0)", {"panel_id": "id + year"}, "make the column first"),
        ('I(c %in% "1")', {}, "text with text"),
        ('i(d, bin = "cut::2")', {}, "list the levels"),
    ],
)
def test_refusals(term, options, message, frame):
    with pytest.raises(hp.HdfeError, match=message):
        hp.ppml(f"y ~ {term} | a", frame, **options)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("i(on, ref=FALSE)", "on"),
        ("i(on, ref=F)", "on"),
        ("i(on, 'FALSE')", "on"),
        ("i(x2, ref=FALSE)", "x2"),
        ("i(on, u, ref=0)", "on * u"),
        ("log(w.index)", "log(n)"),
        ("i(w.cat, ref=FALSE)", "on"),
        ("ifelse(u > 0, T, F)", "u > 0"),
        ("ifelse(c == 1, NA, u)", "u.mask(c == 1)"),
        ("u:(year > 2005)", "u * (year > 2005)"),
        ('i(year, bin="bin::12")', "(year >= 2004) * 1 + (year >= 2016) * 1"),
        ('i(year, bin="!bin::5")', "year >= 2010"),
        ("i(year, keep=2017:2030)", "year == 2018"),
    ],
)
def test_spellings_that_could_be_misread(term, values, frame):
    frame = frame.drop(columns=["t", "f"], errors="ignore").assign(on=frame["u"] > 0)
    frame = frame.assign(**{"w.index": frame["n"], "w.cat": frame["on"]})
    made = "C(made)" if "bin::12" in term else "made"
    expected = hp.ppml(f"y ~ {made} | a", frame.assign(made=1.0 * frame.eval(values)))
    assert_same(hp.ppml(f"y ~ {term} | a", frame), expected)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("np.exp(u, w)", {}, "too many arguments"),
        ("sqrt(w, u)", {}, "too many arguments"),
        ("I(x2 == T)", {}, "Write TRUE"),
        ("u", {"vcov": "cluster", "panel_id": "id + year"}, "effects or the panel"),
    ],
)
def test_what_is_ambiguous_is_refused(term, options, message, frame):
    with pytest.raises(hp.SpecificationError, match=message):
        hp.ppml(f"y ~ {term} | a", frame.assign(t=1), **options)


def test_a_lag_in_years_on_a_panel_of_waves_gets_a_warning(frame):
    with pytest.warns(hp.HdfeWarning, match="reaches 16 in 'year'"):
        hp.ppml("y ~ l(x1, 4) | a", frame.assign(year=2 * frame["year"]), panel_id="id + year")


@pytest.mark.parametrize(
    ("typed", "remedy", "rows"),
    [
        ("u > median(u)", "u > u.median()", lambda d: d.u > d.u.median()),
        ("u < quantile(u, 0.9)", "u < u.quantile(0.9)", lambda d: d.u < d.u.quantile(0.9)),
        ("grepl('i', word)", "word.str.contains('i')", lambda d: d.word != "lo"),
        ("day >= as.Date('2004-01-01')", "day >= '2004-01-01'", lambda d: d.year >= 2004),
    ],
)
def test_a_function_of_r_alone_is_refused_with_what_works(typed, remedy, rows, frame):
    frame["day"] = pd.to_datetime(frame["year"].astype(str))
    with pytest.raises(hp.SpecificationError, match=r"is not supported\. Write"):
        hp.ppml("y ~ x1", frame, subset=typed)
    assert hp.ppml("y ~ x1", frame, subset=remedy).nobs == rows(frame).sum()


@pytest.mark.parametrize("as_time", [int, str, lambda year: pd.Timestamp(year, 1, 1)])
@pytest.mark.parametrize("language", ["R", "Stata"])
def test_new_rows_keep_the_step_of_the_fit(language, as_time, frame):
    frame["year"] = 1000 + frame["year"] // 2
    timed = frame.assign(year=frame["year"].map(as_time))
    if language == "R":
        fit = hp.ppml("y ~ l(x1) | a", timed, panel_id="id + year")
    else:
        fit = hp.ppmlhdfe("y L.x1, a(a)", timed, panel="id", time="year")
    neighbours = frame["year"].isin([2003, 2004])
    expected = fit.predict()[neighbours].where(frame["year"] == 2004)
    pd.testing.assert_series_equal(fit.predict(timed[neighbours]), expected)
    with pytest.raises(hp.DataError, match="missing in every row"):
        fit.predict(timed[frame["year"].isin([2001, 2009])])


@pytest.mark.parametrize("as_time", [int, lambda year: pd.Timestamp(year, 1, 1)])
def test_new_rows_between_the_periods_of_the_fit(as_time, frame):
    fit = hp.ppml("y ~ l(x1)", frame.assign(year=frame["year"].map(as_time)), panel_id="id + year")
    with pytest.raises(hp.DataError, match="Keep to the fit's periods"):
        fit.predict(frame.assign(year=(1000 + frame["year"] // 2).map(as_time)))


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("m", {"exposure": "w / w.sum()"}),
        ("m + offset(center(u))", {}),
        ("l(scale(x1))", {}),
        ("l(x1 - x1.mean())", {}),
    ],
)
def test_a_statistic_in_an_offset_or_a_lag_is_not_taken_of_new_rows(terms, options, frame):
    fit = hp.ppml(f"y ~ {terms} | a", frame, panel_id="id + year", **options)
    np.testing.assert_allclose(fit.predict_interval()["estimate"], fit.predict())
    with pytest.raises(hp.SpecificationError, match="statistic of the sample"):
        fit.predict(frame[frame["id"] < 20])


def test_a_lag_where_none_can_be_taken(frame):
    with pytest.raises(hp.SpecificationError, match="cannot be taken here"):
        hp.check_separation("y ~ l(x1) | a", frame)
