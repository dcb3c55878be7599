"""Units and the negative binomial (Bosquet and Boulhol 2010), on the Advanced Guide's data.

Tables 1 and 2 have the paper's layouts but not its numbers.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import hdfe_pml as hp
from validation.checks import Check, Table, between, close, must_fail
from validation.data import data_package, read_table

SLOW = True

_TERMS = ["log_dist", "cntg", "lang", "clny", "rta"]
_MODEL = f"trade ~ {' + '.join(_TERMS)} | exporter + importer"
_UNITS = {"trillions": 1e-6, "billions": 1e-3, "millions": 1.0, "thousands": 1e3}
_METHODS: dict[str, dict[str, Any]] = {
    "iterated": {"dispersion": "iterated"},
    "two-step, Poisson": {"dispersion": "two_step"},
    "two-step, geometric": {"dispersion": "two_step", "first_step": "geometric"},
    "maximum likelihood": {"dispersion": "ml"},
}
_OUR_DATA = "on the Advanced Guide's 2006: not the paper's data"


def _flows(every: int = 1) -> pd.DataFrame:
    """Positive international flows, as in the paper, in millions of dollars."""
    flows = read_table("advanced_guide", "panel")
    flows = flows.query("year == 2006 and exporter != importer and trade > 0")
    kept = sorted(flows["exporter"].unique())[::every]
    flows = flows[flows["exporter"].isin(kept) & flows["importer"].isin(kept)]
    return flows.assign(log_dist=np.log(flows["dist"]))


def _scaled(flows: pd.DataFrame, scale: float) -> pd.DataFrame:
    return flows.assign(trade=flows["trade"] * scale)


def _negbin(flows: pd.DataFrame, scale: float = 1, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*depend on its unit", hp.HdfeWarning)
        return hp.negbin(_MODEL, _scaled(flows, scale), **options)


def _same(figure: str, first: Any, second: Any, limit: float, kind: str = "coef") -> Check:
    gaps = getattr(first, kind)()[_TERMS] - getattr(second, kind)()[_TERMS]
    return close(f"largest gap in {kind}, {figure}", 0, gaps.abs().max(skipna=False), atol=limit)


def limits(every: int = 1) -> Iterator[Check]:
    """Large units give Poisson, and small ones gamma, however the dispersion is chosen."""
    flows = _flows(every)
    poisson, gamma = hp.ppml(_MODEL, flows), hp.pml(_MODEL, flows, "gamma")
    for name, options in {"fixed": {"dispersion": 1.0}, **_METHODS}.items():
        yield _same(f"{name} to Poisson", _negbin(flows, 1e-12, **options), poisson, 1e-4)
        yield _same(f"{name} to gamma", _negbin(flows, 1e12, **options), gamma, 1e-4)
    middle = _negbin(flows, 1e-3, dispersion=1.0)
    yield must_fail(_same("billions to Poisson", middle, poisson, 1e-4))
    yield must_fail(_same("billions to gamma", middle, gamma, 1e-4))


def equation_11(every: int = 1) -> Iterator[Check]:
    """The two-step dispersion times the scale is linear in the scale, and not constant."""
    flows = _flows(every)
    y, mean = flows["trade"], hp.ppml(_MODEL, flows).predict()
    slope = ((y - mean) ** 2 * mean**2).sum() / (mean**4).sum()
    alpha = slope - (mean**3).sum() / (mean**4).sum()
    for unit, scale in _UNITS.items():
        ours = scale * _negbin(flows, scale, dispersion="two_step").dispersion
        yield close(unit, max(alpha + (scale - 1) * slope, 0), ours, rtol=1e-6)
    yield must_fail(close("thousands, if it were constant", alpha, ours, rtol=1e-6))


def invariance(every: int = 1) -> Iterator[Check]:
    """Slopes and errors in billions and in thousands."""
    flows = _flows(every)
    estimators = {
        "Poisson": lambda scale: hp.ppml(_MODEL, _scaled(flows, scale)),
        "gamma": lambda scale: hp.pml(_MODEL, _scaled(flows, scale), "gamma"),
        "scale-free": lambda scale: _negbin(flows, scale, dispersion="scale_free"),
    }
    for name, estimator in estimators.items():
        large, small = estimator(1e-3), estimator(1e3)
        yield _same(name, large, small, 1e-7)
        yield _same(name, large, small, 1e-7, "se")
    # At either boundary, scale-free would be invariant merely by being Poisson or gamma.
    yield between("scale-free dispersion is interior", 1e-12, 1e12, large.dispersion)
    for name, options in _METHODS.items():
        large, small = (_negbin(flows, scale, **options) for scale in (1e-3, 1e3))
        yield must_fail(_same(name, large, small, 1e-7))


def explicit_dummies(every: int = 3) -> Iterator[Check]:
    """statsmodels, whose robust errors lack the factor N/(N-1)."""
    sm, flows = data_package("statsmodels.api"), _flows(every)
    flows = _scaled(flows, 1e-3)
    dummies = [pd.get_dummies(flows["exporter"]), pd.get_dummies(flows["importer"]).iloc[:, 1:]]
    design, y = np.hstack([flows[_TERMS], *dummies]).astype(float), flows["trade"].to_numpy()
    kinds, log = sm.families, sm.families.links.Log()
    start = sm.GLM(y, design, kinds.Poisson()).fit().params

    def glm(family: Any) -> Any:
        model = sm.GLM(y, design, family)
        near = model.fit(start, maxiter=300, tol=1e-10).params
        return model.fit(near, method="newton", max_start_irls=0, cov_type="HC0", tol=1e-10)

    ml = _negbin(flows, 1e3)
    near = sm.GLM(1e3 * y, design, kinds.NegativeBinomial(alpha=1.0)).fit().params
    their_ml = sm.NegativeBinomial(1e3 * y, design).fit(
        np.append(near, 0.5), method="newton", cov_type="HC0", disp=False
    )
    cases = {
        "gamma": (hp.pml(_MODEL, flows, "gamma"), glm(kinds.Gamma(log))),
        "levels": (hp.pml(_MODEL, flows, "gaussian"), glm(kinds.Gaussian(log))),
        "fixed": (_negbin(flows, dispersion=0.5), glm(kinds.NegativeBinomial(alpha=0.5))),
        "ml": (ml, their_ml),
        "ols": (
            hp.ols(_MODEL.replace("trade", "log(trade)"), flows),
            sm.OLS(np.log(y), design).fit(cov_type="HC1"),
        ),
    }
    slopes = slice(len(_TERMS))
    for name, (ours, theirs) in cases.items():
        factor = 1 if name == "ols" else np.sqrt(len(y) / (len(y) - 1))
        gap = abs(ours.coef()[_TERMS] - theirs.params[slopes]).max(skipna=False)
        yield close(f"largest gap in coef, {name}", 0, gap, atol=1e-6)
        gap = abs(ours.se()[_TERMS] / (factor * theirs.bse[slopes]) - 1).max(skipna=False)
        yield close(f"largest relative gap in se, {name}", 0, gap, atol=1e-6)
    yield close("dispersion, ml", their_ml.params[-1], ml.dispersion, rtol=1e-6)
    gap = abs(cases["gamma"][0].coef()[_TERMS] - start[slopes]).max()
    yield must_fail(close("gamma against their Poisson", 0, gap, atol=1e-6))


def _table_1() -> Iterator[Check | Table]:
    path = hp.scale_sensitivity(_MODEL, _flows(), _UNITS.values())
    cells = path.coef().map("{:.3f}".format) + path.se().map(" ({:.3f})".format)
    cells.loc["Observations"] = [str(fit.nobs) for fit in path.fits.values()]
    cells.columns = ["Poisson", *_UNITS, "Gamma"]
    yield Table(f"The layout of Table 1, by maximum likelihood, {_OUR_DATA}", cells)
    distance = path.coef().loc["log_dist"].to_numpy()
    travelled = (distance - distance[0]) / (distance[-1] - distance[0])
    yield close("distance in trillions: share of the way to gamma", 0, travelled[1], atol=0.05)
    yield close("the same in thousands", 1, travelled[-2], atol=0.05)
    yield must_fail(close("thousands, if units did not matter", 0, travelled[-2], atol=0.05))


def _table_2() -> Iterator[Check | Table]:
    flows, rows = _flows(), {}
    for name, options in {**_METHODS, "scale-free": {"dispersion": "scale_free"}}.items():
        row = rows[name] = [s * _negbin(flows, s, **options).dispersion for s in _UNITS.values()]
        constant = close(f"{name}: thousands as millions", row[2], row[3], rtol=1e-6)
        yield constant if name == "scale-free" else must_fail(constant)
        if name != "scale-free":
            yield between(f"{name}: smallest rise", 0, np.inf, np.diff(row).min())
    table = pd.DataFrame(rows, list(_UNITS)).T.map("{:.3g}".format)
    yield Table(f"The layout of Table 2, dispersion times scale, {_OUR_DATA}", table)


CASES = {
    "limits": limits,
    "equation_11": equation_11,
    "invariance": invariance,
    "explicit_dummies": explicit_dummies,
    "table_1_layout": _table_1,
    "table_2_layout": _table_2,
}
