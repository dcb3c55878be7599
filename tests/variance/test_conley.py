import numpy as np
import pytest

import hdfe_pml as hp
from hdfe_pml.variance import spatial
from tests.oracles import dense_poisson


@pytest.fixture
def globe(panel):
    """Places on both sides of the date line and near a pole, several rows to each."""
    random = np.random.default_rng(3)
    place = random.integers(0, 150, len(panel))
    lat, lon = random.uniform(60, 90, 150), (random.uniform(150, 210, 150) + 180) % 360 - 180
    return panel.assign(lat=lat[place], lon=lon[place])


def haversine(frame):
    lat, lon = np.radians(frame[["lat", "lon"]].to_numpy()).T
    across = np.cos(lat) * np.cos(lat[:, None]) * np.sin((lon - lon[:, None]) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.sin((lat - lat[:, None]) / 2) ** 2 + across))


@pytest.mark.parametrize("kernel", ["uniform", "bartlett"])
@pytest.mark.parametrize("regressors", [["x1"], ["x1", "x2"]])
def test_against_all_pairs(kernel, regressors, globe, monkeypatch):
    monkeypatch.setattr(spatial, "PAIRS_AT_ONCE", 500)
    vcov, model = hp.Conley("lat", "lon", 300, kernel), f"y ~ {' + '.join(regressors)} | a + b"
    dense, distances = dense_poisson(globe, regressors, ["a", "b"], weights="w"), haversine(globe)
    weights = (distances <= 300) * (1 - distances / 300 * (kernel == "bartlett"))
    expected = dense.bread @ dense.scores.T @ weights @ dense.scores @ dense.bread * 400 / 399
    np.testing.assert_allclose(hp.ppml(model, globe, weights="w", vcov=vcov).vcov(), expected, 1e-6)


def test_a_tiny_cutoff_clusters_by_place(globe):
    fit = hp.ppml("y ~ x1 | a", globe, cluster="lat^lon")
    factors = (400 / 399) / (fit.n_clusters[0] / (fit.n_clusters[0] - 1))
    np.testing.assert_allclose(
        fit.with_vcov(hp.Conley("lat", "lon", 1e-3)).vcov(), fit.vcov() * factors
    )


def test_rows_without_a_place_are_left_out(globe):
    globe.loc[:9, "lon"] = np.nan
    assert hp.ppml("y ~ x1", globe, vcov=hp.Conley("lat", "lon", 100)).nobs == 390


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("lon", "lat", 100), "check that latitude comes first"),
        (("lat", "lon", 30_000), "Every two places"),
        (("lat", "lon", 0), "in kilometres"),
        (("lat", "lat", 5), "different columns"),
        (("lat", "lon", 5, "normal"), "kernel must be"),
    ],
)
def test_refusals(arguments, message, globe):
    with pytest.raises(hp.HdfeError, match=message):
        hp.ppml("y ~ x1", globe, vcov=hp.Conley(*arguments))
