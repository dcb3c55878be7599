import re
from xml.etree import ElementTree

import numpy as np
import pytest
from markdown_it import MarkdownIt

import hdfe_pml as hp

AWKWARD = ["a_b_c", "<script>", "x|y", "50%", "$x$", "R&D", "[a](b)", "*z*", "a\\b", "`c`", "#{~^}"]


def cells(html):
    """The text of each row, as a parser that shares nothing with the tables reads it."""
    rows = ElementTree.fromstring(f"<div>{html}</div>").iter("tr")
    return [["".join(cell.itertext()) for cell in row] for row in rows]


def test_contents(fits):
    rows = cells(hp.table(fits).html())
    by_stub = {row[0]: row[1:] for row in rows}
    assert rows[2] == ["x1", *(f"{fit.coef()['x1']:.3f}" for fit in fits)]
    assert rows[3] == ["", *(f"({fit.se()['x1']:.3f})" for fit in fits)]
    assert by_stub["coarse"][1] == "omitted"
    assert by_stub["embargo"] == ["", "separated"]
    assert by_stub["b × c effects"] == ["Yes", "Yes"]
    assert by_stub["a effects"] == ["No", "Yes"]
    assert by_stub["Standard errors"] == ["robust", "clustered"]
    assert by_stub["Clusters"] == ["", "25"]
    assert by_stub["Observations"] == [str(fit.nobs) for fit in fits]
    assert by_stub["Pseudo R²"] == [f"{fit.pseudo_r2:.3f}" for fit in fits]


def test_stars_follow_p_values_and_ratios_keep_them(fits):
    fit = fits[0]
    p = fit.tidy().loc["u", "p_value"]
    table = hp.table(fit, keep="u", stars=[p * 0.99, p * 1.01, 0.999], irr=True, digits=2)
    assert cells(table.html())[2] == ["u", f"{np.exp(fit.coef()['u']):.2f}**"]


@pytest.mark.parametrize("scale", [1e3, 1e9])
def test_small_estimates_do_not_print_as_zero(data, fits, scale):
    fit = hp.ppml("y ~ x1 + coarse + u | b^c", data.assign(x1=data["x1"] * scale))
    estimate, error = (row[1] for row in cells(hp.table(fit).html())[2:4])
    assert float(estimate) * scale == pytest.approx(fits[0].coef()["x1"], rel=0.01)
    assert float(error.strip("()")) * scale == pytest.approx(fits[0].se()["x1"], rel=0.05)


def test_keep_orders_and_drop_removes(fits):
    table = hp.table(fits, keep=["u", "*1", "co*"], drop="coarse", labels={"u": "Noise"})
    assert [row[0].text for row in table.sections[0][::2]] == ["Noise", "x1"]


def test_a_coefficient_that_stands_for_a_combination_is_marked(data):
    with pytest.warns(hp.HdfeWarning):
        fit = hp.ppml("y ~ x1 + z | a", data.assign(z=data["x1"] + data["embargo"]))
    assert cells(hp.table(fit).html())[2][1].endswith("†")
    assert "b[x1] + b[z]" in " ".join(hp.table(fit).notes)


@pytest.mark.parametrize("name", AWKWARD)
def test_names_survive_html_and_markdown(fits, name):
    table = hp.table({name: fits[0], "other": fits[1]}, labels={"x1": name, "y": name}, stars=True)
    rendered = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(table.markdown())
    rows = cells(table.html())
    assert rows[0][1] == rows[1][1] == rows[2][0] == name
    assert cells(rendered) == rows


def test_latex_is_escaped(data):
    fit = hp.ppml("y ~ `a_b 50% $&` | a", data.rename(columns={"x1": "a_b 50% $&"}), cluster="g")
    latex = hp.table({"[<x|y>]": fit}, labels={"y": r"\input{f}#~^"}).latex()
    assert r"a\_b 50\% \$\&" in latex
    assert r"{[}\textless{}x\textbar{}y\textgreater{}{]}" in latex
    assert r"\textbackslash{}input\{f\}\#\textasciitilde{}\textasciicircum{}" in latex
    rows = [line for line in latex.splitlines() if line.endswith(r"\\")]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {1}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"keep": "x11"}, "Did you mean 'x1'"),
        ({"drop": ["z*"]}, "no term"),
        ({"stars": [5]}, "stars must"),
        ({"digits": -1}, "digits must"),
        ({"labels": ["a"]}, "labels must"),
        ({"fits": []}, "empty"),
        ({"fits": ["fit"]}, "not a str"),
    ],
)
def test_bad_arguments(fits, keywords, message):
    with pytest.raises(hp.SpecificationError, match=message):
        hp.table(**{"fits": fits} | keywords)


def test_maketables_reads_a_fit(fits):
    maketables = pytest.importorskip("maketables")
    frame = maketables.ETable(fits, coef_fmt="b:.4f (se:.4f)").df
    assert list(frame.loc[("coef", "x1")]) == [
        f"{fit.coef()['x1']:.4f} ({fit.se()['x1']:.4f})" for fit in fits
    ]
    assert list(frame.loc[("stats", "Observations")]) == [str(fit.nobs) for fit in fits]
    assert list(frame.loc[("fe", "a")]) == ["-", "x"]
