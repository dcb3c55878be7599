import numpy as np
import pandas as pd
import pytest

import hdfe_pml as hp

GRAVITY = "trade ~ rta + log_tariff | exporter^year + importer^year + exporter^importer"


def warns(fit):
    return [note for note in fit.summary().notes if "too narrow" in note]


def experiment(treated, clusters=60, size=5):
    group = np.repeat(np.arange(clusters), size)
    y = np.random.default_rng(0).normal(size=len(group))
    return pd.DataFrame({"y": y, "x": 1.0 * (group < treated), "group": group})


@pytest.mark.parametrize("treated", [3, 30])
@pytest.mark.parametrize(("cluster", "size"), [("group", 1), (None, 5)])
def test_two_samples(treated, cluster, size, any_blocks):
    """A cluster's share of the variance is one over the square of its arm's size."""
    arms = size * np.array([treated, 60 - treated])
    fit = hp.ols("y ~ x", experiment(treated), cluster=cluster)
    assert fit.effective_clusters()["x"] == pytest.approx(sum(1 / arms) ** 2 / sum(1 / arms**3))
    assert len(warns(fit)) == (treated == 3)


def test_large_clusters_count_for_more_if_their_errors_are_shared():
    random = np.random.default_rng(1)
    group = np.repeat(np.arange(300), np.where(np.arange(300) < 10, 100, 10))
    frame = pd.DataFrame(
        {"x": 1.0 * (group % 2), "group": group, "y": random.normal(size=len(group))}
    )
    apart = hp.ols("y ~ x", frame, cluster="group")
    shared = hp.ols("y ~ x", frame.assign(y=random.normal(size=300)[group]), cluster="group")
    assert shared.effective_clusters()["x"] < 30 < 60 < apart.effective_clusters()["x"]


def test_realistic_trade_is_flagged_everywhere(tmp_path):
    panel = hp.simulate_gravity()
    fit = hp.ppml(GRAVITY, panel, cluster="exporter^importer")
    assert 4 < fit.effective_clusters()["rta"] < 15
    assert 'use vcov=Jackknife("exporter^importer")' in warns(fit)[0]
    assert "too narrow" in str(fit.summary())
    assert "too narrow" in " ".join(hp.table(fit).text().split())
    fit.save(tmp_path / "fit.json")
    again = hp.load(tmp_path / "fit.json")
    assert again.effective_clusters().equals(fit.effective_clusters())
    assert warns(again) == warns(fit)
    assert not warns(fit.with_vcov(hp.Jackknife("exporter^importer")))
    rescaled = panel.assign(trade=panel["trade"] * 1e-9, rta=panel["rta"] * 1e6)
    other = hp.ppml(GRAVITY, rescaled, cluster="exporter^importer").effective_clusters()
    np.testing.assert_allclose(other, fit.effective_clusters(), 1e-5)


def test_true_counts_of_many_sizes_are_not_flagged():
    random = np.random.default_rng(2)
    unit, x = np.repeat(np.arange(500), 6), random.normal(size=3000)
    y = random.poisson(np.exp(2 + 0.2 * x + random.normal(size=500)[unit]))
    assert not warns(
        hp.ppml("y ~ x | unit", pd.DataFrame({"y": y, "x": x, "unit": unit}), cluster="unit")
    )


def test_several_terms_give_the_least(panel):
    fit = hp.ppml("y ~ x1 + x2", panel)
    alone = [fit.with_vcov(cluster=term).effective_clusters() for term in ("g", "h")]
    both = fit.with_vcov(hp.Clustered(["g", "h"], "none")).effective_clusters()
    np.testing.assert_allclose(both, np.minimum(*alone))
