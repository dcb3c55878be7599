"""Multinomial PML (Sotelo 2019): its claims, on the Advanced Guide's data and not the paper's.

Table 1 has the paper's layout but not its numbers.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import root
from scipy.special import softmax

import hdfe_pml as hp
from validation.checks import Check, Table, close, must_fail
from validation.data import read_table

_TERMS = ["log_dist", "no_border", "no_language", "no_colony"]
_MODEL = f"trade ~ {' + '.join(_TERMS)} | exporter + importer"


def _flows() -> pd.DataFrame:
    """2006. As in the paper, every regressor is zero on home sales."""
    flows = read_table("advanced_guide", "panel").query("year == 2006")
    flows = flows.sort_values(["importer", "exporter"])
    abroad = flows["exporter"] != flows["importer"]
    spending = flows.groupby("importer")["trade"].transform("sum")
    return flows.assign(
        abroad=abroad,
        log_dist=np.log(flows["dist"]) * abroad,
        no_border=(1 - flows["cntg"]) * abroad,
        no_language=(1 - flows["lang"]) * abroad,
        no_colony=(1 - flows["clny"]) * abroad,
        share=flows["trade"] / spending,
        per_spending=1 / spending,
        source_barrier=flows["exporter"].where(abroad, "home"),
        market_barrier=flows["importer"].where(abroad, "home"),
    )


def _same(figure: str, first: Any, second: Any, limit: float = 1e-7) -> Check:
    gap = np.abs(np.asarray(first) - np.asarray(second)).max()
    return close(f"largest gap in {figure}", 0, gap, atol=limit)


def _multinomial(flows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and robust errors from the concave likelihood (3), with explicit source dummies."""
    size = flows["importer"].nunique()
    sources = pd.get_dummies(flows["exporter"], drop_first=True)
    design = np.hstack([flows[_TERMS], sources]).astype(float).reshape(size, size, -1)
    shares = flows["share"].to_numpy().reshape(size, size)

    def scores_and_hessian(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = softmax(design @ beta, axis=1)[..., None]
        centred = design - (chances * design).sum(axis=1, keepdims=True)
        scores, weighted = (shares[..., None] - chances) * centred, np.sqrt(chances) * centred
        scores, weighted = scores.reshape(size**2, -1), weighted.reshape(size**2, -1)
        return scores, -weighted.T @ weighted

    def equations(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, hessian = scores_and_hessian(beta)
        return scores.sum(axis=0), hessian

    beta = root(equations, np.zeros(design.shape[2]), jac=True, method="lm", tol=1e-13).x
    scores, hessian = scores_and_hessian(beta)
    influence = np.linalg.solve(hessian, scores.T)[: len(_TERMS)]
    return beta[: len(_TERMS)], np.sqrt((influence**2).sum(axis=1) * size**2 / (size**2 - 1))


def _likelihood() -> Iterator[Check]:
    flows = _flows()
    (slopes, errors), fit = _multinomial(flows), hp.mpml(_MODEL, flows)
    yield _same("slopes", fit.coef()[_TERMS], slopes)
    yield _same("errors", fit.se()[_TERMS], errors)
    yield must_fail(_same("slopes of levels", hp.ppml(_MODEL, flows).coef()[_TERMS], slopes))


def _weighting() -> Iterator[Check]:
    flows = _flows()
    fit = hp.mpml(_MODEL, flows)
    weighted, plain = (hp.ppml(_MODEL, flows, weights=name) for name in ("per_spending", None))
    from_shares = hp.mpml(_MODEL.replace("trade", "share"), flows)
    yield _same("slopes, from shares", fit.coef()[_TERMS], from_shares.coef()[_TERMS])
    yield _same("slopes, weighted levels", fit.coef()[_TERMS], weighted.coef()[_TERMS])
    yield _same("errors, weighted levels", fit.se()[_TERMS], weighted.se()[_TERMS])
    yield must_fail(_same("slopes, plain levels", fit.coef()[_TERMS], plain.coef()[_TERMS]))


def _adding_up() -> Iterator[Check]:
    flows = _flows()
    without_markets = _MODEL.replace(" + importer", "")
    shares = hp.mpml(without_markets, flows).predict()
    yield _same("sums of shares", shares.groupby(flows["importer"]).sum(), 1, 1e-8)
    shares = hp.ppml(without_markets.replace("trade", "share"), flows).predict()
    sums = shares.groupby(flows["importer"]).sum()
    yield must_fail(_same("sums without market effects", sums, 1, 1e-8))


def _barriers() -> Iterator[Check]:
    flows = _flows()
    home = ~flows["abroad"]
    source, market, common, neither = (
        hp.mpml(f"{_MODEL}{barrier}", flows)
        for barrier in (" + source_barrier", " + market_barrier", " + abroad", "")
    )
    observed = flows["share"][home]
    yield _same("home shares, source barrier", source.predict()[home], observed)
    yield _same("home shares, market barrier", market.predict()[home], observed)
    yield must_fail(_same("home shares, one barrier for all", common.predict()[home], observed))
    yield _same("slopes of the two barriers", source.coef()[_TERMS], market.coef()[_TERMS])
    yield _same("their fitted shares", source.predict(), market.predict())
    yield must_fail(_same("slopes without one", source.coef()[_TERMS], neither.coef()[_TERMS]))
    yield must_fail(_same("fitted shares without one", source.predict(), neither.predict()))


def _table_1() -> Iterator[Check | Table]:
    flows = _flows()
    fits = {
        "Levels": hp.ppml(_MODEL, flows),
        "Shares": hp.mpml(_MODEL, flows),
        "Shares, source barrier": hp.mpml(f"{_MODEL} + source_barrier", flows),
    }
    columns = {}
    for title, fit in fits.items():
        slopes, ratios = fit.coef(), fit.coef() / fit.se()
        cells = {term: f"{slopes[term]:.3f} ({ratios[term]:.2f})" for term in _TERMS}
        columns[title] = cells | {"N": str(fit.nobs)}
        yield close(f"N, {title}", len(flows), fit.nobs)
    title = (
        "The columns of Table 1 (t in brackets), on the Advanced Guide's 2006: not the paper's data"
    )
    yield Table(title, pd.DataFrame(columns))


CASES = {
    "likelihood": _likelihood,
    "weighting": _weighting,
    "adding_up": _adding_up,
    "barriers": _barriers,
    "table_1_layout": _table_1,
}
