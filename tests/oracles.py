"""Reference answers from explicit dummies and dense algebra, sharing no code with the product."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.optimize import linprog


def dummies(frame, term):
    """`a^b`, `a[t]` or `a[[t]]` as explicit columns."""
    ids, _, slopes = term.partition("[")
    codes = frame.groupby(ids.split("^"), observed=True).ngroup().to_numpy()
    levels = np.eye(codes.max() + 1)[codes]
    parts = [] if slopes.startswith("[") else [levels]
    names = slopes.strip("[]").split(",") if slopes else []
    parts += [levels * frame[name.strip()].to_numpy(float)[:, None] for name in names]
    return np.hstack(parts)


def design(frame, regressors, effects):
    """The regressors, and the constant with every dummy."""
    absorbed = np.hstack([np.ones((len(frame), 1)), *(dummies(frame, term) for term in effects)])
    return frame[list(regressors)].to_numpy(float), absorbed


def dense_poisson(
    frame, regressors, effects=(), cluster=(), weights=None, frequency=False, offset=None
):
    """Newton's method on the full design, with ppmlhdfe's intercept and factors."""
    x, absorbed = design(frame, regressors, effects)
    absorbed = orth(absorbed, rcond=1e-10)
    full, y = np.hstack([x, absorbed]), frame["y"].to_numpy(float)
    w = np.ones(len(y)) if weights is None else frame[weights].to_numpy(float)
    known = np.zeros(len(y)) if offset is None else frame[offset].to_numpy(float)
    eta = np.log((y + y.mean()) / 2)
    for _ in range(200):
        root = np.sqrt(w * np.exp(eta))
        working = eta - known + y / np.exp(eta) - 1
        theta = np.linalg.lstsq(full * root[:, None], working * root, rcond=None)[0]
        step = full @ theta + known - eta
        eta = eta + step / max(1, step.max() / 3)
        if np.abs(step).max() < 1e-10:
            break
    else:
        raise AssertionError("the reference did not converge")
    mu, k = np.exp(eta), x.shape[1]
    mass = w * mu
    root = np.sqrt(mass)[:, None]
    partialled = x - absorbed @ np.linalg.lstsq(absorbed * root, x * root, rcond=None)[0]
    z = np.column_stack([partialled + mass @ x / mass.sum(), np.ones(len(y))])
    bread = np.linalg.inv(z.T @ (z * mass[:, None]))
    scores = z * (w * (y - mu))[:, None]
    nobs = w.sum() if frequency else len(y)
    if cluster:
        middle = clustered_middle(frame, scores, cluster)
    else:
        middle = nobs / (nobs - 1) * scores.T @ (scores / (w[:, None] if frequency else 1))
    names = [*regressors, "Intercept"]
    vcov = bread @ middle @ bread
    return SimpleNamespace(
        coef=pd.Series([*theta[:k], mass @ (eta - known - x @ theta[:k]) / mass.sum()], names),
        se=pd.Series(np.sqrt(np.abs(np.diag(vcov))), names),
        vcov=vcov,
        mu=mu,
        bread=bread,
        scores=scores,
        nobs=nobs,
    )


def clustered_middle(frame, scores, cluster):
    """Inclusion and exclusion over the terms, scaled by the smallest count."""
    middle = 0
    for size in range(1, len(cluster) + 1):
        for subset in combinations(cluster, size):
            keys = [frame[name].to_numpy() for name in "^".join(subset).split("^")]
            sums = pd.DataFrame(scores).groupby(keys).sum().to_numpy()
            middle = middle + (-1) ** (size + 1) * sums.T @ sums
    fewest = min(frame.groupby(term.split("^"), observed=True).ngroups for term in cluster)
    return middle * fewest / (fewest - 1)


def separated_rows(frame, regressors, effects=()):
    """One linear programme on the whole design: how many zero rows can be made positive?"""
    full = np.hstack(design(frame, regressors, effects))
    full = full / np.maximum(np.abs(full).max(axis=0), 1e-300)
    zero = frame["y"].to_numpy() == 0
    count, width = zero.sum(), full.shape[1]
    result = linprog(
        np.append(np.zeros(width), -np.ones(count)),
        A_ub=np.hstack([-full[zero], np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=np.hstack([full[~zero], np.zeros(((~zero).sum(), count))]),
        b_eq=np.zeros((~zero).sum()),
        bounds=[(None, None)] * width + [(0, 1)] * count,
    )
    assert result.status == 0
    flags = np.zeros(len(frame), bool)
    flags[zero] = result.x[width:] > 0.5
    return flags


def formula(regressors, effects=()):
    return f"y ~ {' + '.join(regressors) or '1'}" + (f" | {' + '.join(effects)}" if effects else "")


def assert_same(fit, reference, tolerance=1e-7):
    """Coefficients and errors, against a `dense_poisson` result or another fit."""
    coef, se = (v() if callable(v) else v for v in (reference.coef, reference.se))
    assert len(fit.coef()) == len(coef)
    np.testing.assert_allclose(fit.coef(), coef, rtol=tolerance, atol=tolerance * 1e-2)
    np.testing.assert_allclose(fit.se(), se, rtol=tolerance, atol=1e-12)
