"""Compare fits with the figures in published/*.toml.

A file has one table per case. A figure in quotes is a printed one, and ours must round to it. A
bare decimal number was stored at machine precision. Whole numbers and lists must be equal.
`terms` holds coefficients and errors, `margins` average marginal effects, `absorbed` the table
of absorbed effects, and `rows` those of `tidy()`, or of a frame given in place of a fit. `allow`
gives the figures or columns that it lists a relative tolerance, and must say why.
"""

import tomllib
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import nan
from pathlib import Path
from typing import Any

import pandas as pd

from hdfe_pml import HdfeWarning
from validation.checks import Case, Check, close, equal, printed

STORED_RTOL = 1e-6

_HEADER: dict[str, Callable[[Any], Any]] = {
    "N": lambda fit: fit.nobs,
    "df_resid": lambda fit: fit.df_resid,
    "n_clusters": lambda fit: min(fit.n_clusters),
    "deviance": lambda fit: fit.deviance,
    "loglik": lambda fit: fit.loglik,
    "alpha": lambda fit: fit.dispersion,
    "pseudo_r2": lambda fit: fit.pseudo_r2,
    "wald_chi2": lambda fit: fit.chi2,
    "wald_df": lambda fit: fit.df_model,
    "omitted": lambda fit: list(fit.omitted),
    "dropped_separated": lambda fit: (fit.sample == "separated").sum(),
    "dropped_singleton_or_fe": lambda fit: fit.sample.isin(["singleton", "all_zero"]).sum(),
}


@contextmanager
def expecting_separation() -> Iterator[None]:
    """Silence the warning about infinite estimates, in cases that are there to provoke it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*separation", HdfeWarning)
        yield


def load_published(name: str) -> dict[str, Any]:
    path = Path(__file__).with_name("published") / f"{name}.toml"
    return tomllib.loads(path.read_text(encoding="utf-8"))


def replicate(
    name: str, fits: Mapping[str, Callable[[], Any]], names: Mapping[str, str] | None = None
) -> dict[str, Case]:
    """A case for each table of published/NAME.toml, from the function that fits its model.

    `names` translates the published names of regressors to ours.
    """
    published = load_published(name)
    if unmatched := published.keys() ^ fits.keys():
        raise KeyError(f"{name}: these cases lack figures or a model: {sorted(unmatched)}")

    def run(case: str) -> Iterator[Check]:
        return compare(fits[case](), published[case], names)

    return {case: partial(run, case) for case in published}


def compare(
    fit: Any, published: Mapping[str, Any], names: Mapping[str, str] | None = None
) -> Iterator[Check]:
    """A check for every figure of one case."""
    allow = published.get("allow", {})
    for figure, theirs, ours in _pair_up(fit, published, {"_cons": "Intercept", **(names or {})}):
        if {figure, figure.split()[0]} & set(allow.get("figures", ())):
            check = close(figure, float(theirs), ours, rtol=allow["rtol"])
            yield replace(check, note=allow["why"])
        elif isinstance(theirs, str):
            yield printed(figure, theirs, ours)
        elif isinstance(theirs, float):
            yield close(figure, theirs, ours, rtol=STORED_RTOL)
        else:
            yield equal(figure, theirs, ours)


def _pair_up(
    fit: Any, published: Mapping[str, Any], names: Mapping[str, str]
) -> Iterator[tuple[str, Any, Any]]:
    for key, theirs in published.items():
        if key == "terms":
            for term, figures in theirs.items():
                for kind, figure in figures.items():
                    estimates = getattr(fit, kind)()
                    yield f"{kind} {term}", figure, estimates.get(names.get(term, term), nan)
        elif key == "margins":
            table = fit.margins()
            for term, figures in theirs.items():
                for column, figure in figures.items():
                    yield f"margin {column} {term}", figure, table.loc[term, column]
        elif key == "rows":
            table = fit if isinstance(fit, pd.DataFrame) else fit.tidy()
            for row, figures in theirs.items():
                for column, figure in figures.items():
                    yield f"{column} {row}", figure, table[column].get(row, nan)
        elif key == "absorbed":
            for effect, figures in theirs.items():
                for column, figure in figures.items():
                    yield f"{column} {effect}", figure, fit.absorbed.loc[effect, column]
        elif key not in ("source", "allow"):
            yield key, theirs, _HEADER[key](fit)
