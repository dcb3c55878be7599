"""`hdfe-pml table`, and the JSON that it reads."""

from pathlib import Path

import pandas as pd
import pytest

import hdfe_pml as hp

MODEL = "y ~ x1 + x2 | a + b"


@pytest.fixture
def fits(run, data):
    """Two fits in Python, whose twins the command line has saved."""
    assert run("fit", "data.csv", MODEL, "--cluster", "g", "--irr", "-o", "A.json").status == 0
    assert run("stata", "data.csv", "y x1, absorb(a)", "-o", "B.json").status == 0
    return {
        "A": hp.ppml(MODEL, "data.csv", cluster="g"),
        "B": hp.ppmlhdfe("y x1, a(a)", "data.csv"),
    }


def test_the_json_loads_as_a_saved_fit_does(fits):
    loaded = hp.load("A.json")
    pd.testing.assert_frame_equal(loaded.tidy(), fits["A"].tidy())
    assert str(loaded.summary()) == str(fits["A"].summary())


def test_files_go_side_by_side(run, fits):
    assert run("table", "A.json", "B.json").out == f"{hp.table(fits)}\n"
    options = ["--stars", "--digits", "2", "--drop", "Intercept", "--label", "x1=Size", "--irr"]
    assert run("table", "A.json", "B.json", *options, "-o", "t.tex").status == 0
    expected = hp.table(
        fits, stars=True, digits=2, drop="Intercept", labels={"x1": "Size"}, irr=True
    )
    assert Path("t.tex").read_text().strip() == expected.latex().strip()
    assert "Second" in run("table", "A.json", "A.json", "--title", "First", "--title", "Second").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["A.json", "absent.json"], "Cannot read absent.json"),
        (["data.csv"], "not a saved fit"),
        (["A.json", "B.json", "--title", "One"], "--title for each of the 2 files"),
        (["A.json", "--label", "x1"], "NAME=LABEL"),
        (["A.json", "--format", "table", "-o", "A.json"], "--format table disagrees"),
        (["A.json", "--keep", "x9"], "no term 'x9'"),
    ],
)
def test_what_cannot_be_tabulated_is_refused(refused, fits, arguments, cause):
    assert cause in refused("table", *arguments)


def test_a_file_of_several_models(run):
    assert run("fit", "data.csv", "y ~ csw(x1, x2) | a", "--output", "all.json").status == 0
    status, out, _ = run("table", "all.json")
    fits = hp.fit_many("y ~ csw(x1, x2) | a", "data.csv")
    assert (status, out.strip()) == (0, str(hp.table({f"all: {t}": f for t, f in fits.items()})))
    with pytest.raises(hp.DataError, match="several fits"):
        hp.load("all.json")
