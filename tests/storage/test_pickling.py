"""Pickled fits."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hdfe_pml as hp
from hdfe_pml import storage
from hdfe_pml.variance import bootstrap


def test_a_pickled_fit_opens_whole(panel):
    options = {"cluster": ["g"], "weights": "w", "solver": hp.Solver(method="map")}
    fit = hp.ppml("y ~ log(w) + C(c) | a + b[t]", panel, **options).with_vcov(cluster="h")
    fit = fit.with_vcov(convention="fixest")
    data = pickle.dumps(fit)
    loaded = pickle.loads(data)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_series_equal(loaded.predict(panel), fit.predict(panel))
    pd.testing.assert_frame_equal(
        loaded.with_vcov(cluster="d").vcov(), fit.with_vcov(cluster="d").vcov()
    )
    pd.testing.assert_frame_equal(
        loaded.with_vcov(convention="stata").vcov(),
        fit.with_vcov(cluster="h", convention="stata").vcov(),
    )
    names = {text for _, text, _ in pickletools.genops(data) if str(text).startswith("hdfe_pml")}
    assert names == {"hdfe_pml.storage"}


def test_a_pickle_outlives_its_file(panel, tmp_path):
    panel.to_parquet(tmp_path / "panel.parquet")
    fit = hp.ppml("y ~ x1 | a", tmp_path / "panel.parquet")
    data = pickle.dumps(fit)
    (tmp_path / "panel.parquet").unlink()
    pd.testing.assert_frame_equal(pickle.loads(data).tidy(), fit.tidy())


def test_the_first_stored_format():
    """Every release must open this record. The numbers are ppmlhdfe's, from its primer."""
    record = {
        "format": 1,
        "estimator": "ppml",
        "arguments": {"formula": "y ~ x", "solver": {"class": "Solver", "fields": {"threads": 1}}},
        "later_variance": None,
        "data": pd.DataFrame({"y": [0, 0, 1, 2, 3], "x": [-1, 0, 0, 5, 6]}),
        "coefficients": {"x": 0.356474, "Intercept": -1.049287},
        "variance": {
            "matrix": [[0.04, 0], [0, 0.25]],
            "label": "robust",
            "clusters": (),
            "cluster_counts": (),
            "notes": (),
        },
    }
    assert list(storage.restore(record).se()) == [0.2, 0.5]
    for other in {"x": 0.4, "Intercept": -1.049287}, {"x": 0.4, "x2": 1.0, "Intercept": 2.0}:
        variance = {**record["variance"], "matrix": np.eye(len(other)).tolist()}
        with pytest.warns(hp.HdfeWarning, match="no longer gives"):
            fit = storage.restore({**record, "coefficients": other, "variance": variance})
        assert fit.coef().to_dict() == other
        assert list(fit.se()) == [1] * len(other)
        assert "no longer gives" in " ".join(str(fit.summary()).split())
        with pytest.raises(hp.SpecificationError, match="needs the rows"):
            fit.predict()
    with pytest.raises(hp.HdfeError, match="newer release"):
        storage.restore({**record, "format": storage.FORMAT + 1})


def test_a_stored_bootstrap_is_not_drawn_again(panel, monkeypatch):
    fit = hp.ppml("y ~ x1 | a", panel, vcov=hp.Bootstrap("g", draws=5))
    stored = pickle.dumps(fit)
    with monkeypatch.context() as patch:
        patch.delattr(bootstrap.Bootstrap, "_weights")
        loaded = pickle.loads(stored)
    pd.testing.assert_frame_equal(loaded.vcov(), fit.vcov())
    pd.testing.assert_frame_equal(loaded.with_vcov(convention="fixest").vcov(), fit.vcov())


def test_a_pickle_of_results_alone_has_no_data(panel):
    fit = hp.ppmlhdfe("y x1, absorb(a) irr", panel)
    stored = pickle.dumps(fit.without_data())
    assert b"pandas" not in stored
    assert str(pickle.loads(stored).summary()) == str(fit.summary())


def test_the_first_release_ordered_polars_categories_by_row(panel):
    labels = np.array(["r", "p", "q"])[panel["c"].factorize()[0]]
    frame = pl.DataFrame({"y": panel["y"].to_numpy(), "s": labels}).cast({"s": pl.Categorical})
    meant = hp.ppml("y ~ s", frame.cast({"s": pl.Enum(["r", "p", "q"])}))
    record = {
        "format": 1,
        "estimator": "ppml",
        "arguments": {"formula": "y ~ s"},
        "later_variance": None,
        "data": frame,
        "coefficients": meant.coef().to_dict(),
        "variance": {"matrix": meant.vcov().to_numpy().tolist(), "label": "robust"},
    }
    with pytest.warns(hp.HdfeWarning, match="since corrected"):
        fit = storage.restore(record)
    pd.testing.assert_frame_equal(fit.tidy(), meant.tidy())
    pd.testing.assert_series_equal(fit.predict(), meant.predict())
