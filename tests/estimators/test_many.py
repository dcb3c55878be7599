import pickle
import warnings
from functools import partial

import numpy as np
import pytest

import hdfe_pml as hp
from tests.oracles import assert_same


@pytest.fixture
def frame(panel):
    """One regressor is sometimes missing, and one separates."""
    zeros = (panel["y"] == 0) & (panel.index % 5 == 0)
    return panel.assign(
        m=panel["u"].mask(panel["d"] == 0), embargo=1.0 * zeros, z=panel["y"] ** 0.5
    )


@pytest.mark.parametrize(
    ("formula", "titles"),
    [
        ("c(y, z) ~ csw(x1, x2) | a", ["y ~ x1", "y ~ x1 + x2", "z ~ x1", "z ~ x1 + x2"]),
        ("y ~ u + mvsw(x1, x2)", ["u", "u + x1", "u + x2", "u + x1 + x2"]),
        ("y ~ sw0(x1 + x2) | csw0(a)", ["1 | none", "x1 + x2 | none", "1 | a", "x1 + x2 | a"]),
        ("y ~ x1 | a", ["y ~ x1 | a"]),
    ],
)
def test_titles_and_order(formula, titles, frame):
    assert list(hp.fit_many(formula, frame)) == titles


@pytest.mark.filterwarnings("ignore:.*(separation|not a count)")
@pytest.mark.parametrize(
    "estimator",
    [hp.ppml, hp.ols, hp.negbin, partial(hp.mpml, market="c"), partial(hp.pml, family="gaussian")],
)
def test_each_equals_the_fit_made_alone(estimator, frame, any_blocks):
    options = {"cluster": "g", "weights": "w", "offset": "off"}
    formula = "c(y, z) ~ x1 + sw0(x2 + u, m, embargo, i(d)) | a + sw(b, b[u])"
    for fit in hp.fit_many(formula, frame, estimator=estimator, **options).values():
        alone = estimator(fit.formula, frame, **options)
        assert_same(fit, alone, 1e-6)
        assert fit.sample.equals(alone.sample)
        assert fit.notes == alone.notes


def test_splits(frame):
    frame["part"] = np.array(["b", "a", None])[frame["c"]]
    fits = hp.fit_many("y ~ csw(x1, x2) | a", frame, fsplit="~part", subset="u > -1")
    assert list(fits)[::2] == ["All, x1", "part = a, x1", "part = b, x1"]
    fit = fits["part = b, x1 + x2"]
    assert_same(fit, hp.ppml("y ~ x1 + x2 | a", frame.query("c == 0 and u > -1")))
    assert "Subset: u > -1 and part = b" in str(fit.summary())
    assert_same(pickle.loads(pickle.dumps(fit)).with_vcov("robust"), fit)


def test_a_failure_is_named_and_loses_nothing(frame):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        fits = hp.fit_many("y ~ sw(x1, nothing, embargo + x2) | a", frame)
    assert [str(w.message).split(":")[0] for w in heard] == [
        "Model 'nothing'",
        "Model 'embargo + x2'",
    ]
    assert (list(fits), list(fits.failed)) == (["x1", "embargo + x2"], ["nothing"])
    assert "No fit for nothing" in repr(fits) == hp.table(fits).text()
    with pytest.raises(hp.SpecificationError, match="no column 'nothing'"):
        hp.fit_many("y ~ sw(x1, x2) | nothing", frame)


def test_a_file_is_read_once_and_any_function_may_estimate(frame, tmp_path, monkeypatch):
    frame.to_csv(path := tmp_path / "data.csv", index=False)
    read, columns = hp.DataFile.read, []
    monkeypatch.setattr(hp.DataFile, "read", lambda f, c, **k: columns.extend(c) or read(f, c, **k))
    assert len(hp.fit_many("y ~ csw(x1, x2, u) | a", path)) == 3
    assert columns.count("x1") == columns.count("y") == 1
    fits = hp.fit_many(
        "y ~ sw(x1, x2) | a", frame, estimator=lambda f, d: hp.ppml(f, d[d["c"] > 0])
    )
    assert_same(fits["x2"], hp.ppml("y ~ x2 | a", frame[frame["c"] > 0]))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ sw(x1) + sw(x2)", {}, "the only one"),
        ("y ~ u:sw(x1, x2)", {}, "term of its own"),
        ("y ~ sw(x1, x1)", {}, "same model twice"),
        ("y ~ sw(x1,)", {}, "no empty"),
        (f"y ~ mvsw({', '.join(f'x{k}' for k in range(40))})", {}, "limit"),
        ("y ~ x1", {"split": "a", "fsplit": "b"}, "not both"),
        ("y ~ x1", {"estimator": "ols"}, "such as hp.ols"),
    ],
)
def test_refusals(formula, options, message, frame):
    with pytest.raises(hp.SpecificationError, match=message):
        hp.fit_many(formula, frame, **options)
