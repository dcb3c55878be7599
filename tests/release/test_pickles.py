"""Whatever a release pickled opens whole, with the numbers that it printed."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp

HERE = Path(__file__).parent
STORED = [
    pytest.param(path.with_name(f"{name}.pickle"), printed, id=f"{path.parent.name}-{name}")
    for path in HERE.glob("*/fits.json")
    for name, printed in json.loads(path.read_text()).items()
]


def opened(path):
    with warnings.catch_warnings():
        if path.stem.startswith("misread"):
            warnings.simplefilter("ignore", hp.HdfeWarning)
        return pickle.loads(path.read_bytes())


@pytest.mark.parametrize(("path", "printed"), STORED)
def test_a_released_pickle_opens_whole(path, printed):
    fit = opened(path)
    assert list(fit.coef().index) == list(printed["coef"])
    np.testing.assert_allclose(fit.coef(), list(printed["coef"].values()), rtol=1e-9)
    np.testing.assert_array_equal(fit.se(), printed["se"])
    assert fit.nobs == printed["nobs"]
    assert fit.deviance == pytest.approx(printed["deviance"], rel=1e-9)
    np.testing.assert_allclose(fit.predict().dropna().head(5), printed["mu"], rtol=1e-7)
    shown = ["overall"] if path.stem == "staggered" else printed["coef"]
    assert all(name in str(fit.summary()) for name in shown)


@pytest.mark.parametrize("name", ["precedence", "half_precision", "levels", "range", "comparison"])
def test_a_misread_model_says_so_and_can_be_stored_again(name):
    with pytest.warns(hp.HdfeWarning, match="since corrected"):
        fit = pickle.loads((HERE / "0.1.0" / f"misread_{name}.pickle").read_bytes())
    with pytest.warns(hp.HdfeWarning, match="since corrected"):
        again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary()) == str(fit.summary())


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*/others.pickle")), ids=lambda path: path.parent.name
)
def test_other_pickled_objects_open(path):
    printed = json.loads(path.with_suffix(".json").read_text())
    found = {name: repr(pickle.loads(b)) for name, b in pickle.loads(path.read_bytes()).items()}
    if path.parent.name == "0.1.0":
        found["dyadic"] = found["dyadic"].replace(", repair='slopes'", "")
    assert found == printed


@pytest.mark.parametrize(
    "path",
    sorted([*HERE.glob("*/command_*.json"), *HERE.glob("*/saved_*.json")]),
    ids=lambda path: path.stem,
)
def test_released_json_opens(path):
    fit, written = hp.load(path), json.loads(path.read_text())
    table = fit.tidy(written["level"], irr=written["irr"]).reset_index()
    pd.testing.assert_frame_equal(table, pd.DataFrame(written["coefficients"]), rtol=1e-12)
    assert list(fit.notes) == written["notes"]
    for name, value in written["statistics"].items():
        assert getattr(fit, name) == pytest.approx(np.nan if value is None else value, nan_ok=True)
    assert all(term in str(hp.table(fit)) + str(fit.summary()) for term in written["omitted"])
