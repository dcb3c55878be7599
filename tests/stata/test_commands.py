"""Options, saved variables, stored results, and what is refused."""

import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy

import hdfe_pml as hp
from tests.oracles import assert_same, dense_poisson, separated_rows


@pytest.mark.parametrize(
    "command",
    [
        "y x1 x2, absorb(a b#c) vce(cluster g h)",
        ". ppmlhdfe y x1 x2 , a(i.a i.b#i.c) cl(g h) nolog",
        "qui eststo m1: ppmlhdfe y x1 x2, ab(a b # c) vce(cl g h) // a comment, with (",
        "eststo, title(One): capture noisily ppmlhdfe y x1 x2, a(a b#c) robust cluster(g h)",
        "* heading\nppmlhdfe y x1 /* u\n*/ x2, /// why\r\n  a(a b#c) ///\n  cl(g h)\n",
        "ppmlhdfe y x1 x2,\n a(a b#c)\n cl(g h);",
        "y x1 x2, a(a b#c) cl(g h) tol(1e-10) itol(1e-10) maxit(50) guess(variable w) nocons",
        "y x1 x2, a(a b#c) cl(g h) sep(fe simplex relu) keepsin, if y < .",
    ],
)
def test_spellings(panel, command):
    reference = dense_poisson(panel, ["x1", "x2"], ["a", "b^c"], ["g", "h"])
    assert_same(hp.ppmlhdfe(command, panel), reference)


@pytest.mark.parametrize(
    ("rest", "arguments"),
    [
        ("[pw=w], noabsorb", {"weights": "w"}),
        ("[fw = n], vce(r)", {"weights": "n", "frequency": True}),
        ("[pweight=1/(w + n)] if y < .", {"weights": "inverse"}),
        (", off(off) vce(unadjusted)", {"offset": "off"}),
        (", exp(w) cluster(a#c)", {"offset": "log_w", "cluster": ["a^c"]}),
        (", a(c##c.(u t) b)", {"effects": ["c[u,t]", "b"]}),
        (", a(b c#c.u)", {"effects": ["b", "c[[u]]"]}),
        (", a(c#d##c.u)", {"effects": ["c^d[u]"]}),
        (", a(a-c)", {"effects": ["a", "b", "c"]}),
    ],
)
def test_roles(panel, rest, arguments):
    panel = panel.assign(inverse=1 / (panel.w + panel.n), log_w=np.log(panel.w))
    before = panel.copy()
    assert_same(hp.ppmlhdfe(f"y x1 {rest}", panel), dense_poisson(panel, ["x1"], **arguments))
    pd.testing.assert_frame_equal(panel, before)


def test_slopes_alone_have_no_constant(panel):
    fit = hp.ppmlhdfe("y x1, a(c#c.w)", panel)
    design = np.column_stack([panel.x1, np.eye(3)[panel.c] * panel[["w"]].to_numpy()])
    log_mean = np.log(fit.predict())
    solution = np.linalg.lstsq(design, log_mean, rcond=None)[0]
    np.testing.assert_allclose(design @ solution, log_mean, atol=1e-9)
    np.testing.assert_allclose(design.T @ fit.resid(), 0, atol=1e-5)
    assert fit.coef().to_dict() == pytest.approx({"x1": solution[0]})


def test_irr_and_level_survive_copies(panel):
    fit = hp.ppmlhdfe("y x1, a(a) irr level(90) guess(ols)", panel)
    for cluster, same in (([], replace(fit)), (["g"], fit.with_vcov(cluster="g"))):
        reference = dense_poisson(panel, ["x1"], ["a"], cluster)
        lower = reference.coef - 1.6448536269514722 * reference.se
        for copy in (same, pickle.loads(pickle.dumps(same))):
            np.testing.assert_allclose(copy.tidy()["estimate"], np.exp(reference.coef))
            np.testing.assert_allclose(copy.tidy()["lower"], np.exp(lower))
            np.testing.assert_allclose(copy.confint()["lower"], lower)
            np.testing.assert_allclose(copy.__maketables_coef_table__["b"], reference.coef)
            assert all(part in str(copy.summary()) for part in ("IRR", "90%", "guess(ols)"))
            assert copy.e["clustvar"] == " ".join(cluster)
    assert "IRR" not in str(fit.summary(irr=False))
    with pytest.raises(FrozenInstanceError):
        fit.convention = "fixest"


def test_fit_of_a_file_reads_little_and_pickles_without_it(panel, tmp_path):
    path = tmp_path / "d.parquet"
    panel.assign(year=range(400)).to_parquet(path)
    fit = hp.ppmlhdfe("y w u-n L.x1 if is < 2 [pw=2*w], a(a) d", path, time="year")
    fit = fit.with_vcov(cluster="g")
    stored = pickle.dumps(fit)
    path.unlink()
    assert b"coarse" not in stored
    assert_same(pickle.loads(stored), fit)
    pd.testing.assert_frame_equal(pickle.loads(stored).variables, fit.variables)


def test_saved_effects_add_up_to_d(panel):
    panel.index = panel.index[::-1] * 2
    fit = hp.ppmlhdfe("y x1 if g > 0 [pw=w], a(first=a b#c d##c.u, savefe) d(sum) off(off)", panel)
    names = ["first", "__hdfe2__", "__hdfe3__", "__hdfe3__Slope1", "sum"]
    assert list(fit.variables) == names
    assert fit.variables[panel.g == 0].isna().all(axis=None)
    rows, saved = panel[panel.g > 0], fit.variables[panel.g > 0]
    reference = dense_poisson(rows, ["x1"], ["a", "b^c", "d[u]"], weights="w", offset="off")
    d = np.log(reference.mu) - rows.off - reference.coef["x1"] * rows.x1 - reference.coef.iloc[-1]
    np.testing.assert_allclose(saved["sum"], d, atol=1e-7)
    total = saved[names[:3]].sum(axis=1) + saved[names[3]] * rows.u
    np.testing.assert_allclose(total, d, atol=1e-7)
    assert (saved["first"].groupby(rows.a).nunique() == 1).all()
    assert np.average(saved["__hdfe2__"], weights=rows.w * reference.mu) == pytest.approx(
        0, abs=1e-7
    )


@pytest.fixture
def separated(panel):
    panel["z"] = 1.0 * ((panel.y == 0) & (panel.c == 0))
    panel.loc[panel.a == 0, "y"] = 0
    return panel


@pytest.mark.filterwarnings("ignore:Because of separation")
def test_tagsep_and_weaker_checks(separated):
    fit = hp.ppmlhdfe("y x1 z if g > 0, a(a) tagsep(flag) zvar(proof) keepsingletons", separated)
    rows, saved = separated[separated.g > 0], fit.variables[separated.g > 0]
    flags = separated_rows(rows, ["x1", "z"], ["a"])
    np.testing.assert_array_equal(saved["flag"], flags)
    np.testing.assert_array_equal(saved["proof"] > 0, flags)
    assert fit.variables["flag"].isna().equals(separated.g == 0)
    assert_same(fit, dense_poisson(rows[~flags], ["x1"], ["a"]))
    assert fit.e["num_singletons"] == (rows.a == 0).sum()
    assert fit.e["num_separated"] == (flags & (rows.a > 0)).sum()
    assert fit.e["N_full"] == len(rows)
    with pytest.raises(hp.ConvergenceError, match=r"Remove the separation\(\) option"):
        hp.ppmlhdfe("y x1 z, a(a) sep(fe)", separated)


def test_stored_results(panel):
    e = hp.ppmlhdfe("y x1 coarse [fw=n], a(a b##c.u) cl(a) exposure(w) d", panel).e
    frame = panel.assign(log_w=np.log(panel.w))
    reference = dense_poisson(frame, ["x1"], ["a", "b[u]"], ["a"], "n", True, "log_w")
    y, n, mu = panel.y, panel.n, reference.mu
    rss = n.sum() * (n * (y - mu) ** 2 / mu).sum() / (n * mu).sum()
    numbers = {
        "N": n.sum(),
        "deviance": 2 * (n * (xlogy(y, y / mu) - y + mu)).sum(),
        "chi2": (reference.coef["x1"] / reference.se["x1"]) ** 2,
        "rss": rss,
        "rmse": np.sqrt(rss / (n.sum() - 1 - 13 - 9)),
        **{"df": 8, "df_m": 1, "rank": 1, "df_a": 13, "df_a_initial": 23, "df_a_redundant": 10},
        **{"df_a_nested": 9, "N_hdfe": 2, "N_hdfe_extended": 3, "N_clust": 9, "N_clust1": 9},
    }
    assert {key: e[key] for key in numbers} == pytest.approx(numbers)
    assert e["b"].to_dict() == pytest.approx({**reference.coef, "coarse": 0})
    assert list(e["V"]) == ["x1", "coarse", "Intercept"]
    np.testing.assert_allclose(e["V"].iloc[[0, 2], [0, 2]], reference.vcov, rtol=1e-6)
    texts = ["absvars", "extended_absvars", "offset", "vce", "wtype", "wexp", "d"]
    expected = ["a b##c.u", "a b b#c.u", "ln(w)", "cluster", "fweight", "= n", "_ppmlhdfe_d"]
    assert [e[key] for key in texts] == expected


def test_numerical_options_reach_the_solver(panel):
    with pytest.raises(hp.ConvergenceError):
        hp.ppmlhdfe("y x1, a(a b) maxiter(1)", panel)
    with pytest.raises(hp.SpecificationError, match="conflicts"):
        hp.ppmlhdfe("y x1, tol(1e-6)", panel, solver=hp.Solver(tolerance=1e-10))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("ppmlhdfe", "no outcome"),
        ("reghdfe y x1", "command 'reghdfe'"),
        ("by a: ppmlhdfe y x1", "prefix 'by'"),
        ("y x1 $controls", r"\$controls"),
        ("y `xs'", "`xs'"),
        ("y x1\npredict u", "more than one command"),
        ("y x1 /// , a(a)", "No line follows"),
        ("y x1, a(a", "closing"),
        ("y x1, a(a), cl(a)", "second comma"),
        ("y x", "ambiguous abbreviation of x1, x2"),
        ("y x3", "no variable 'x3'"),
        ("y q*", "no variable"),
        ("y n-u", "comes before"),
        ("y x1 + x2", "not understood at '\\+'"),
        ("y x1#", "at its end"),
        ("y (x1 = u)", "Instruments"),
        ("i.y x1", "outcome may not be a factor"),
        ("y c#u", r"write c\.u"),
        ("y o2.c", r"'o2\.'"),
        ("y S.x1", r"'S\.'"),
        ("y ib7.c", "base 7 is not a level"),
        ("y ib1.c ib2.c#c.u", "two different bases"),
        ("y x1 [aw=w]", "'aw'"),
        ("y x1 [fw=w]", "whole number"),
        ("y x1 if a = 1", "Write =="),
        ('y x1 if a == "1"', "Type mismatch"),
        ("y x1 if u == .a", "Extended missing"),
        ("y x1 if u[_n-1] > 0", "Subscripts"),
        ("y x1 if e(sample)", r"function e\(\)"),
        ('y x1 if __import__("os")', r"function __import__\(\)"),
        ("y x1 if mod(a)", "number of arguments"),
        ("y x1 if", "at its end"),
        ("y x1 if a > 99", "condition excludes 400"),
        ("y x1 if " + "(" * 2000 + "a" + ")" * 2000, "too deeply"),
        ("y x1 in 1/401", "out of range"),
        ("y x1 in", "needs a range"),
        ("y x1, groupvar(z)", r"'groupvar\(z\)' is not supported"),
        ("y x1, absorb", "needs an argument"),
        ("y x1, a()", "empty"),
        ("y x1, a(a) a(b)", "twice"),
        ("y x1, a(a, b)", "after a comma"),
        ("y x1, a(a) noabsorb", "not both"),
        ("y x1, a(c.u)", "alone"),
        ("y x1, a(1.c)", "Single levels"),
        ("y x1, a(a#c.u#c.u)", "product"),
        ("y x1, off(off) exposure(w)", "not both"),
        ("y x1, vce(bootstrap)", r"vce\(bootstrap\)"),
        ("y x1, vce(cluster a) cluster(b)", "not both"),
        ("y x1, sep(magic)", "magic"),
        ("y x1, guess(best)", "best"),
        ("y x1, guess(variable nothing)", "nothing"),
        ("y x1, level(0.9)", "percentage"),
        ("y x1, a(a) d(u)", "already defined"),
    ],
    ids=lambda text: text[:30],
)
def test_refused_by_name(panel, command, message):
    with pytest.raises(hp.HdfeError, match=message):
        hp.ppmlhdfe(command, panel)


def test_garbled_commands_fit_or_raise_our_own_errors(panel):
    rng = np.random.default_rng(0)
    whole = 'y ib1.c##c.(x1 u) if inlist(d,1,2)|"a"<"b" in 2/l [pw=w], a(f=a b#c.u) cl(g) d(s)'
    refused = 0
    for _ in range(80):
        at, other = rng.integers(len(whole), size=2)
        try:
            hp.ppmlhdfe(whole[:at] + whole[other] + whole[at + rng.integers(4) :], panel)
        except hp.HdfeError:
            refused += 1
    assert 40 < refused < 80


@pytest.mark.parametrize(
    ("words", "meant"),
    [
        (("", "def", "auto", "on", "standard"), "default"),
        (("no", "off"), "none"),
        (("full",), "all"),
    ],
)
def test_words_for_separation(panel, words, meant):
    expected = hp.ppmlhdfe(f"y x1, a(a) sep({meant})", panel).e["separation"]
    for word in words:
        assert hp.ppmlhdfe(f"y x1, a(a) sep({word})", panel).e["separation"] == expected
