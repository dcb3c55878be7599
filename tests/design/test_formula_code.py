"""Code inside formulas, against columns built without a formula."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp
from tests.oracles import assert_same, dense_poisson


@pytest.fixture
def rows(panel):
    return panel.assign(
        p=panel.u > 0,
        q=panel.off > 0,
        k=panel.x2.astype(np.int8),
        day=pd.to_datetime(panel.t.astype(str)),
        label=np.array(["a&b", "a|b", "c"])[panel.c],
    )


def assert_column(fit, rows, values):
    reference = dense_poisson(rows.assign(built=np.asarray(values, float)), ["built"], ["a"])
    assert_same(fit, reference)
    np.testing.assert_allclose(fit.predict(rows[::-3]), reference.mu[::-3], rtol=1e-6)


MEANINGS = {
    "I(c == 1 & p)": lambda r: (r.c == 1) & r.p,
    "I(k == 0 & p)": lambda r: (r.k == 0) & r.p,
    "I(p | c == 1)": lambda r: r.p | (r.c == 1),
    "I(c == 1 & k)": lambda r: (r.c == 1) & (r.k == 1),
    "I(p & d)": lambda r: r.p & (r.d != 0),
    "I(u > 0 & x1 + 1 > 0 | d == 2)": lambda r: ((r.u > 0) & (r.x1 > -1)) | (r.d == 2),
    "I(d == 2 | p & q)": lambda r: (r.d == 2) | (r.p & r.q),
    "I((c == 1) & (d < 2))": lambda r: (r.c == 1) & (r.d < 2),
    "I((p & q) == 0)": lambda r: ~(r.p & r.q),
    "I(k == (p | q))": lambda r: r.k == (r.p | r.q),
    "I(~k & ~(c == 1))": lambda r: (r.k == 0) & (r.c != 1),
    "I(~p * w)": lambda r: np.where(r.p, 0, r.w),
    "I(-p * w)": lambda r: np.where(r.p, -r.w, 0),
    "I(label == 'a&b' | label == 'a|b')": lambda r: r.c < 2,
    "np.where(c == 1 | p, w, 0)": lambda r: r.w * ((r.c == 1) | r.p),
    "I((c == 1 & p).astype(int))": lambda r: (r.c == 1) & r.p,
    "I(`c` == 1 | `p`)": lambda r: (r.c == 1) | r.p,
    "log1p(p)": lambda r: np.log(2) * r.p,
    "np.exp(u > 0)": lambda r: np.where(r.p, np.e, 1),
    "sqrt(p * q + p)": lambda r: np.sqrt(1.0 * r.p * r.q + r.p),
    "np.sin(p ** 2)": lambda r: np.sin(1) * r.p,
    "I(p / (1 + q))": lambda r: r.p / np.where(r.q, 2, 1),
    "I(day.dt.year ** 3 / 10 ** 9)": lambda r: (r.t / 1000) ** 3,
    "exp10(off)": lambda r: 10**r.off,
}


@pytest.mark.parametrize("code", MEANINGS)
def test_meaning_and_name(rows, code):
    fit = hp.ppml(f"y ~ {code} | a", rows)
    assert fit.coef().index[0] == code
    assert_column(fit, rows, MEANINGS[code](rows))


def standardised(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize(
    ("code", "name", "build"),
    [
        ("C(c==1 & p)", "C(c == 1 & p)[T.True]", MEANINGS["I(c == 1 & p)"]),
        ("C(p & d)", "C(p & d)[T.True]", MEANINGS["I(p & d)"]),
        ("C(d & 2)", "C(d & 2)[T.2]", lambda r: r.d >= 2),
        ("C(~k)", "C(~k)[T.True]", lambda r: r.k == 0),
        ("{c == 1 & p}", "c == 1 & p", MEANINGS["I(c == 1 & p)"]),
        ("i(c, d == 1 | p, keep=2)", "c::2:d == 1 | p", lambda r: (r.c == 2) & ((r.d == 1) | r.p)),
        ("i(c, keep=2, var=(p|q)==0)", "c::2:(p|q)==0", lambda r: (r.c == 2) & ~(r.p | r.q)),
        ("center(log1p(p))", "center(log1p(p))", lambda r: np.log(2) * (r.p - r.p.mean())),
        ("scale(p + q)", "scale(p + q)", lambda r: standardised(1.0 * r.p + r.q)),
    ],
)
def test_code_means_the_same_inside_other_terms(rows, code, name, build):
    fit = hp.ppml(f"y ~ {code} | a", rows)
    assert fit.coef().index[0] == name
    assert_column(fit, rows, build(rows))


def test_conditions_add_up_to_levels(rows):
    built = rows.assign(one=rows.p != rows.q, two=rows.p & rows.q)
    assert_same(hp.ppml("y ~ C(p + q)", rows), dense_poisson(built, ["one", "two"]))


def test_condition_as_outcome(rows):
    built = rows.assign(y=(rows.c == 1) | rows.p)
    assert_same(hp.ppml("I(c == 1 | p) ~ x1", rows), dense_poisson(built, ["x1"]))


def test_row_with_a_missing_operand_is_left_out(rows):
    gaps = rows.assign(p=rows.p.astype("boolean").mask(rows.d == 0))
    kept = rows[rows.d != 0].assign(built=lambda r: (r.c == 1) | r.p)
    assert_same(hp.ppml("y ~ I(c == 1 | p)", gaps), dense_poisson(kept, ["built"]))


def test_margins_of_a_condition(rows):
    fit = hp.ppml("y ~ I(c == 1 | p)", rows)
    inside = (rows.c == 1) | rows.p
    gap = rows.y[inside].mean() - rows.y[~inside].mean()
    assert fit.margins("p")["estimate"].iloc[0] == pytest.approx(gap * (rows.c != 1).mean())
    with pytest.raises(hp.SpecificationError, match="no marginal effect of 'k'"):
        hp.ppml("y ~ I(p & k)", rows).margins("k")


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float16", "float32"])
@pytest.mark.parametrize(
    ("code", "build"), [("n", np.positive), ("log(n)", np.log), ("center(n ** 9)", None)]
)
def test_narrow_columns_are_computed_in_doubles(rows, dtype, code, build):
    values = build(rows.n) if build else rows.n**9 - (rows.n**9).mean()
    assert_column(hp.ppml(f"y ~ {code} | a", rows.astype({"n": dtype})), rows, values)


@pytest.mark.parametrize("name", ["Treatment", "Diff", "Sum", "C", "I", "Q", "log", "center", "np"])
def test_column_named_like_a_built_in(rows, name):
    rows[name] = rows.k + 1
    for code, values in {
        f"C({name})": rows.k,
        f"C({name}, Treatment(2))": 1 - rows.k,
        f"C({name}, contrasts=Sum)": 1 - 2 * rows.k,
        f"I({name} * w)": rows[name] * rows.w,
        f"center(np.exp(log({name})))": rows.k - rows.k.mean(),
    }.items():
        assert_column(hp.ppml(f"y ~ {code} | a", rows), rows, values)


def test_power_of_a_sum_stops_at_the_full_interaction(rows):
    subsets = [s for size in (1, 2, 3) for s in combinations(["u", "w", "x1"], size)]
    built = {":".join(subset): rows[list(subset)].prod(axis=1) for subset in subsets}
    fit = hp.ppml("y ~ (u + w + x1)**99999", rows)
    assert list(fit.coef().index) == [*built, "Intercept"]
    assert_same(fit, dense_poisson(rows.assign(**built), list(built)))


MANY = [f"v{number}" for number in range(25)]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("I(0 < u < 1)", "cannot be chained"),
        ("I(k == d > 2)", "cannot be chained"),
        ("I(d == 1 | 2)", "each side"),
        ("I(d == (1 | 2))", "each side"),
        pytest.param(f"I({'+'.join('u' * 500)})", "too many operations", id="long sum"),
        ("I(~d == 1)", "in brackets"),
        ("I(p & label)", "not text"),
        ("I(p & sqrt(u))", "undefined values"),
        ("*".join(MANY), "limit of 2,000 terms"),
        (f"({'+'.join(MANY)})**20", "limit of 2,000 terms"),
        (":".join(f"({name} + u{name})" for name in MANY), "limit of 2,000 terms"),
        (":".join(f"C(u > {n / 10})" for n in range(9)), "limit of 8 categoricals"),
        ("poly(u, 100000)", "limit on degree is 100"),
        ("poly(u, degree=10**5, raw=True)", "limit on degree is 100"),
        ("bs(u, df=100000)", "limit on df is 1,000"),
        ("cr(u, knots=np.linspace(-1, 1, 100000))", "limit on knots is 1,000"),
        ("bs(u, df=500):bs(w, df=500)", "250,000 dummies"),
        ("I(u * 9**9**9)", "limit of double precision"),
    ],
)
def test_refusals(rows, code, message):
    with pytest.raises(hp.HdfeError, match=message):
        hp.ppml(f"y ~ {code}", rows)
