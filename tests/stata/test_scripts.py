import pickle

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp
from tests.oracles import assert_same

MACROS = {"x": ["x1", "x2"], "fe": "a b", "k": 1, "x1": "x1", "none": "", "both": "$x1 x2"}


@pytest.mark.parametrize(
    "text",
    [
        "ppmlhdfe y `x', a($fe) cl(g)",
        "ppmlhdfe y `x`k'' x`=`k'+1' `none', a(${fe}) cl(g) offset(`none')",
        "ppmlhdfe y ${x$k} x2, a(`fe') cl(g)",
        "ppmlhdfe y $x`k' x2, a(`fe') cl(g)",
        'ppmlhdfe y `both\', absorb("a b") vce(`"cluster g"\') sep("fe relu")',
        'local x "x1" // first\nloc x `x\' x2\nglobal x = "g"\n* done\n'
        "qui ppmlhdfe y `x', a(a b) cl($x)",
        "#delimit ;\nglobal o a(a b)\n cl(g);\n* a comment;\n"
        "ppmlhdfe y\n x1 x2, $o ;\n#delimit cr\n",
        "ppmlhdfe y x1 ///\n *x2 [`none'], a(a b) cl(g)",
        "#delimit ;\n* was:\nglobal x x1;\nversion 16: ppmlhdfe y\n*x1 x2, a(a b) cl(g);",
        "* was ///\nglobal x x1\n/* /* or */\nglobal x u\n*/ ppmlhdfe y $x, a(a b) cl(g)\n* so;",
        'local if "if "a" != `"b"\'"\nppmlhdfe y $x `if\', a(a b) cl(g)',
        "eststo m: xi: ppmlhdfe y x1 x2, a(a b) cl(g) accel(sd) use_exact_solver(1) coeflegend",
    ],
)
def test_ways_to_write_one_model(text, panel):
    fit = hp.ppmlhdfe(text, panel, macros=MACROS)
    assert_same(fit, hp.ppml("y ~ x1 + x2 | a + b", panel, cluster="g"))
    assert ("not used: accel(sd), use_exact" in " ".join(fit.notes)) == ("accel" in text)
    assert pickle.loads(pickle.dumps(fit)).predict().equals(fit.predict())


def test_xi_interacts_with_a_star(panel):
    fit = hp.ppmlhdfe("xi: ppmlhdfe y i.x2*u, a(a)", panel.assign(x2_u=panel["w"]))
    assert_same(fit, hp.ppml("y ~ x2 * u | a", panel))


def test_xtset(panel):
    panel["wave"] = 2 * panel.groupby("g").cumcount()
    expected = hp.ppmlhdfe("y L.x1", panel, panel="g", time="wave", delta=2)
    assert_same(hp.ppmlhdfe("xtset g wave, delta(2)\nppmlhdfe y L.x1", panel), expected)
    assert_same(hp.ppmlhdfe("qui xtset g\nppmlhdfe y x1", panel), hp.ppml("y ~ x1", panel))


@pytest.mark.parametrize("rows", ["in 1/200", "if _n <= 200"])
def test_xtset_warns_that_it_has_not_sorted(rows, panel):
    panel["wave"] = panel.groupby("g").cumcount()
    text, ordered = f"xtset g wave\nppmlhdfe y x1 {rows}", panel.sort_values(["g", "wave"])
    assert_same(hp.ppmlhdfe(text, ordered), hp.ppml("y ~ x1", ordered[:200]))
    with pytest.warns(hp.HdfeWarning, match="sort the data by g and wave"):
        hp.ppmlhdfe(text, panel)


@pytest.mark.parametrize("word", ["w", "weight"])
def test_a_weight_without_a_type_is_a_sampling_weight(word, panel):
    fit = hp.ppmlhdfe(f"y x1 [{word} = n], a(a)", panel)
    assert_same(fit, hp.ppml("y ~ x1 | a", panel, weights="n", weight_type="probability"))
    assert fit.e["wtype"] == "pweight"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ppmlhdfe y x1 `controls'", "macro `controls' is not defined"),
        ("local z x2\nppmlhdfe y x1 $z", r"macro \$z is not defined"),
        ("ppmlhdfe y $again", "does not end"),
        ("local n : word count a b\nppmlhdfe y x1", "in Python"),
        ("foreach v in y {\nppmlhdfe `v' x1\n}", "loops and data steps"),
        ("local x x1", "no command"),
        ("bysort c: ppmlhdfe y x1", "fit_many"),
        ("bootstrap, strata(c): ppmlhdfe y x1", r"strata\(c\)"),
        ("ppmlhdfe y x1 if t > td(31feb2020)", "not a date"),
        ('ppmlhdfe y x1 if day > date("2020-03-31", "DMY")', "not a date"),
        ('ppmlhdfe y x1 if day > date("3/31/20", "MDY")', "four digits"),
        ('ppmlhdfe y x1 if day > date("2020-03", "YM")', "mask of Y, M and D"),
        ('ppmlhdfe y x1 if date(text, "YMD") > 0', "two quoted strings"),
        ("xtset g\nppmlhdfe y L.x1", "needs to know the time"),
        ("ppmlhdfe y x1 if day > 21000", "Compare them with td"),
        ('ppmlhdfe y x1 if regexm(text, "(")', "not valid"),
    ],
)
def test_refusals(text, message, panel):
    frame = panel.assign(day=pd.Timestamp("2020"), text="a")
    with pytest.raises(hp.HdfeError, match=message):
        hp.ppmlhdfe(text, frame, macros={"again": "x1 $again"})


@pytest.mark.parametrize(
    ("prefix", "options", "vcov"),
    [
        ("bootstrap", "a(a)", hp.Bootstrap(None, 50)),
        ("qui bs _b, r(9) seed(3) nodots", "a(a) cl(g)", hp.Bootstrap("g", 9, 3)),
        ("bootstrap, reps(9) cluster(a) idcluster(new)", "a(new)", hp.Bootstrap("a", 9)),
    ],
)
def test_the_bootstrap_prefix(prefix, options, vcov, panel):
    fit = hp.ppmlhdfe(f"{prefix}: ppmlhdfe y x1, {options}", panel)
    assert_same(fit, hp.ppml("y ~ x1 | a", panel, vcov=vcov))
    assert "draws are not Stata's" in " ".join(fit.notes)


DAYS = pd.Series(pd.date_range("2019-11-20", periods=400))
CONDITIONS = {
    "day >= td(29feb2020)": DAYS >= "2020-02-29",
    "inrange(day, mdy(1, 15, 2020), td(1-3-2020) + 30)": DAYS.between("2020-01-15", "2020-03-31"),
    'day > date("2020-03-04", "YMD") & day <= date("July 1, 2020", "MDY")': DAYS.between(
        "2020-03-05", "2020-07-01"
    ),
    'inrange(day, daily("01022020", "DMY"), date("4jul2020", "D M Y") - 1)': DAYS.between(
        "2020-02-01", "2020-07-03"
    ),
    "year(day) == 2020 & month(day) < 7": DAYS.between("2020-01-01", "2020-06-30"),
    "mofd(day) > tm(2020m3) & qofd(day) != tq(2020q3)": (DAYS >= "2020-04")
    & (DAYS.dt.quarter != 3),
    "dow(day) == 0 | day(day) == 31": (DAYS.dt.day_of_week == 6) | (DAYS.dt.day == 31),
    "month >= ym(2020, 5) & year(dofm(month)) == 2020": DAYS >= "2020-05",
    'regexm(name, "^[AB].*1$") | strmatch(name, "C?5")': DAYS.index.to_series().pipe(
        lambda n: ((n % 3 < 2) & (n % 10 == 1)) | ((n % 3 == 2) & (n % 10 == 5) & n.between(10, 99))
    ),
}


@pytest.mark.parametrize("storage", ["Stata's counts", "dates", "text"])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_dates_and_patterns(condition, storage, panel):
    stored = {
        "Stata's counts": (21873 + DAYS.index, 12 * (DAYS.dt.year - 1960) + DAYS.dt.month - 1),
        "dates": (DAYS, DAYS.dt.to_period("M")),
        "text": (DAYS.astype(str), DAYS.dt.strftime("%Y-%m-01")),
    }[storage]
    frame = panel.assign(
        day=stored[0], month=stored[1], name=[f"{'ABC'[n % 3]}{n}" for n in range(400)]
    )
    fit = hp.ppmlhdfe(f"y x1 if {condition}", frame)
    assert (fit.sample == "used").tolist() == CONDITIONS[condition].tolist()


def test_names_as_typed(panel):
    panel = panel.assign(
        tr=panel["x2"], post=1 * (panel["u"] > 0), wave=panel.groupby("g").cumcount()
    )
    fit = hp.ppmlhdfe("y tr##post L.x1 c.x1#1.tr", panel, panel="g", time="wave")
    b = fit.coef()
    for text, value in {
        "1.tr + 1.tr#1.post": b["1.tr"] + b["1.tr#1.post"],
        "_b[1.post#1.tr]-2.5*_b[l1.x1]": b["1.tr#1.post"] - 2.5 * b["L.x1"],
        "1.e0*_b[_cons] + c.x1#i1.tr": b["Intercept"] + b["1.tr#c.x1"],
    }.items():
        assert fit.lincom(text)["estimate"].item() == pytest.approx(value)
    assert fit.nlcom("exp(_b[1.tr])-1")["estimate"].item() == pytest.approx(np.expm1(b["1.tr"]))
    joint = fit.wald("1.tr", "1.post").statistic
    assert fit.wald("1.tr 1.post").statistic == fit.wald("(1.tr = 0) (1.post)").statistic == joint
    with pytest.raises(hp.SpecificationError, match=r"no coefficient '1\.tr#2\.post'"):
        fit.lincom("1.tr#2.post")
    events = hp.ppml("y ~ i(c, x1) + C(d)", panel)
    total = events.coef()[["c::1:x1", "C(d)[T.2]"]].sum()
    assert events.lincom("c::1:x1 + C(d)[T.2]")["estimate"].item() == pytest.approx(total)
