"""Each error names the cause, the column and the count, and offers a remedy."""

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp


def spoil(column, value, rows=3):
    return lambda frame: frame.assign(
        **{column: frame[column].astype(object).mask(frame.index < rows, value).infer_objects()}
    )


BAD_DATA = [
    (spoil("x1", "."), {}, r"'x1' holds numbers as text, beside 3 rows such as '\.'.*Convert"),
    (lambda frame: frame.astype({"x1": str}), {}, r"'x1' holds numbers as text\."),
    (spoil("a", "3"), {}, r"'a' has 3 both as text and as a number"),
    (spoil("y", -1), {}, r"'y' is negative in 3 rows.*Correct"),
    (spoil("y", np.inf), {}, r"'y' is infinite in 3 rows.*Correct"),
    (spoil("y", "n/a"), {}, r"'y' must be numeric.*3 rows, such as 'n/a'.*Convert"),
    (spoil("y", 0, 400), {}, r"'y' is zero in all 400 usable rows.*Check"),
    (spoil("x1", np.nan, 400), {}, r"No rows are left of 400: 'x1' is missing in 400 rows.*Fill"),
    (spoil("x1", -np.inf, 1), {}, r"'x1' is infinite in 1 row\."),
    (lambda frame: frame[:0], {}, r"no rows.*Check"),
    (lambda frame: frame.assign(a=frame.index), {}, r"Too few rows.*alone in a level.*coarser"),
    (spoil("g", 1, 400), {"cluster": "g"}, r"'g' has 1 cluster.*finer"),
    (spoil("w", -2), {"weights": "w"}, r"'w' is negative in 3 rows"),
    (spoil("w", 0, 400), {"weights": "w"}, r"No rows are left.*'w' equal to zero"),
    (
        spoil("n", 1.5),
        {"weights": "n", "weight_type": "frequency"},
        r"'n' is not a whole number in 3 rows.*probability",
    ),
    (spoil("w", 0), {"exposure": "w"}, r"'w' is zero or negative in 3 rows"),
    (spoil("off", np.inf), {"offset": "off"}, r"'off' is infinite in 3 rows"),
    (lambda frame: frame.assign(x1=pd.Timestamp("2000")), {}, r"'x1' has type datetime.*Convert"),
    (lambda frame: frame.rename(columns={"x2": "x1"}), {}, r"2 columns named 'x1'.*Rename"),
    (lambda frame: frame.to_numpy(), {}, r"ndarray.*Pass a pandas"),
]


@pytest.mark.parametrize(("change", "options", "message"), BAD_DATA)
def test_bad_data(panel, change, options, message):
    with pytest.raises(hp.HdfeError, match=message):
        hp.ppml("y ~ x1 | a", change(panel), **options)


BAD_FORMULAS = {
    "y ~ C(`class`)": r"Python keyword.*Rename",
    "y ~ log(x2)": r"'log\(x2\)' is infinite or undefined in \d+ rows. The log of zero",
    "y ~ C(c):log(x2)": r"infinite or undefined in \d+ rows",
    "log(y) ~ x1": r"'log\(y\)' is infinite or undefined in \d+ rows",
    "y ~ X11": r"no column 'X11'. Did you mean 'x1'",
    "y ~ log(islnd)": r"Did you mean 'island'",
    "y ~ x1 | coarse^iland": r"Did you mean 'island'",
    "y ~ lg(w)": r"'lg\(w\)' cannot be evaluated.*lg",
    "y x1": r"must have one '~'",
    "~ x1": r"must have one '~'",
    "y ~ | a": r"nothing after '~'",
    "y ~ x1 + | a": r"not understood",
    "y ~ x1 x2": r"not understood",
    "y ~ x1 | a +": r"effect '' is not understood",
    "y ~ x1 |": r"effect '' is not understood",
    "y ~ x1 | a | b": r"more than one '\|'.*cluster=",
    "y ~ x1:offset(log(w))": r"term of its own",
    "y ~ x1 | C(a)": r"need no C",
    "y ~ sw(x1, x2)": r"hp.fit_many",
    "y ~ sunab(c, t)": r"hp.staggered",
    "y ~ l(x1)": r"panel_id",
    "y ~ x1 + .[z]": r"macros",
    "y ~ x1 | a:b": r"interacted with '\^'",
    "y ~ log(w | a": r"lacks a closing '\)'",
    "y + w ~ x1": r"several terms",
    "y ~ x1 + x1^2": r"I\(x\^2\)",
    "y ~ x1 + x1**2": r"I\(x\^2\)",
    "y ~ x1.shift(1)": r"order of rows",
    "y ~ i(c, x1, ref=7)": r"7 is not a level of 'c'.*0, 1, 2",
    "y ~ i(c, x1, base=1)": r"Write i\(factor\)",
    "y ~ i(c):i(d)": r"i\(a, i.b\)",
    "y ~ x1 | a[log(t)]": r"must be column names",
    "y ~ 0": r"nothing to estimate",
    "y ~ .": r"not understood",
}


@pytest.mark.parametrize("formula", BAD_FORMULAS)
def test_bad_formulas(panel, formula):
    with pytest.raises(hp.HdfeError, match=BAD_FORMULAS[formula]):
        hp.ppml(formula, panel)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": "off", "exposure": "w"}, "not both"),
        ({"weight_type": "frequency"}, "needs weights"),
        ({"weights": "w", "weight_type": "analytic"}, "'probability', 'frequency'"),
        ({"weights": np.ones(400)}, "name of a column"),
        ({"cluster": np.ones(400)}, "add them to the data"),
        ({"cluster": ["g", "g"]}, "twice"),
        ({"cluster": "gg"}, "Did you mean 'g'"),
        ({"convention": "R"}, "'stata', 'fixest'"),
        ({"separation": "lp"}, "simplex"),
        ({"solver": "map"}, "must be a Solver"),
        ({"keep_singletons": "no"}, "True or False"),
    ],
)
def test_bad_arguments(panel, options, message):
    with pytest.raises(hp.HdfeError, match=message):
        hp.ppml("y ~ x1 | a", panel, **options)


@pytest.mark.parametrize(
    "settings", [{"method": "lsmr"}, {"tolerance": 0}, {"threads": 0}, {"max_iterations": 2.5}]
)
def test_bad_solver_settings(settings):
    with pytest.raises(hp.HdfeError, match=next(iter(settings))):
        hp.Solver(**settings)


@pytest.mark.parametrize("term", ["C(pair)", "name", "i(pair)", "C(left):C(right)"])
def test_too_many_dummies_are_refused(term):
    pair = np.arange(120_000) // 3
    frame = pd.DataFrame(
        {"y": 1.0, "pair": pair, "name": pair.astype(str), "left": pair // 200, "right": pair % 200}
    )
    with pytest.raises(hp.HdfeError, match=r"40,000 dummies.*Absorb it"):
        hp.ppml(f"y ~ {term}", frame)


def test_a_missing_exporter_is_not_taken_for_the_importer(panel):
    with pytest.raises(hp.SpecificationError, match=r"no column 'exporter'. Choose from"):
        hp.ppml("y ~ x1 | exporter", panel.rename(columns={"a": "importer"}))
