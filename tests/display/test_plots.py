import sys

import numpy as np
import pytest

import hdfe_pml as hp

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    from matplotlib import pyplot

    yield
    pyplot.close("all")


def marked(ax):
    return {line.get_label(): list(line.get_xdata()) for line in ax.lines}


def test_coefplot_draws_estimates_intervals_and_gaps(fits):
    ax = hp.coefplot(fits, level=0.9)
    fit = fits[1]
    estimate, margin = fit.coef()["x1"], 1.6448536270 * fit.se()["x1"]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["x1", "coarse", "u", "embargo"]
    assert list(ax.lines[2].get_xdata()) == [estimate]
    ends = ax.collections[1].get_segments()[0][:, 0]
    np.testing.assert_allclose(ends, [estimate - margin, estimate + margin])
    assert {text.get_text(): round(text.xy[1]) for text in ax.texts} == {
        "omitted": 1,
        "separated": 3,
    }


def test_dollars_are_not_mathematics(fits):
    ax = hp.coefplot({r"_$\nonsense$": fits[0]}, labels={"x1": r"$\frac$"})
    ax.figure.canvas.draw()  # would raise on either, as mathematics
    assert "nonsense" in ax.get_legend().get_texts()[0].get_text()


def test_eventplot_marks_reference_omitted_and_separated_periods(data):
    year = 1990 + data["h"] // 2
    treated = data["x2"].where(year != 1993, 0).where(year != 1995, data["embargo"])
    with pytest.warns(hp.HdfeWarning, match="separation"):
        fit = hp.ppml("y ~ i(year, z, ref=1991) | a", data.assign(year=year, z=treated))
    ax = hp.eventplot(fit, irr=True)
    lines = marked(ax)
    assert [lines[word] for word in ("reference", "omitted", "separated")] == [
        [1991],
        [1993],
        [1995],
    ]
    assert list(ax.lines[1].get_xdata()) == [1990, 1992, 1994]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.exp(fit.coef()[:3]))
    assert list(ax.lines[2].get_ydata()) == [1]


def test_every_spelling_draws_the_same(data):
    expected = hp.eventplot(hp.ppml("y ~ x2 + i(d, x2, ref=0) | a", data))
    others = [hp.ppml("y ~ x2 + C(d):x2 | a", data), hp.ppmlhdfe("y x2 i.d#c.x2, a(a)", data)]
    others.append(hp.ppml("y ~ x2 + x2:i(d, ref=0) | a", data))
    for ax in map(hp.eventplot, others):
        assert marked(ax)["reference"] == [0]
        np.testing.assert_allclose(ax.lines[1].get_xydata(), expected.lines[1].get_xydata(), 1e-6)


def test_a_distant_reference_is_named_but_not_drawn(data):
    frame = data.assign(event=(data["d"] - 1).where(data["c"] > 0, -1000))
    ax = hp.eventplot(hp.ppml("y ~ i(event, ref=[-1, -1000]) | a", frame))
    assert marked(ax)["reference (not drawn: -1000)"] == [-1]
    assert ax.get_xlim()[0] > -2


def test_choosing_among_several_terms(data, fits):
    fit = hp.ppml(
        "y ~ i(d, x1) + i(d, x2) + i(name) | a", data.assign(name="q" + data["c"].astype(str))
    )
    for factor in (None, "d"):
        with pytest.raises(hp.SpecificationError, match="'d:x1', 'd:x2'"):
            hp.eventplot(fit, factor)
    assert list(hp.eventplot(fit, "d:x2").lines[1].get_ydata()) == list(fit.coef()[4:8])
    assert [t.get_text() for t in hp.eventplot(fit, "name").get_xticklabels()] == ["q0", "q1", "q2"]
    with pytest.raises(hp.SpecificationError, match="no coefficients by period"):
        hp.eventplot(fits[0])


def test_without_matplotlib(fits, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(hp.HdfeError, match="pip install matplotlib"):
        hp.coefplot(fits)
