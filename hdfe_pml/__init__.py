"""Poisson and related pseudo-maximum-likelihood models with high-dimensional fixed effects."""

import concurrent.futures.thread  # noqa: F401  (pandas needs it, and it refuses a late import)
from importlib import import_module
from typing import TYPE_CHECKING, Any

from hdfe_pml import moved  # noqa: F401
from hdfe_pml.errors import ConvergenceError, DataError, HdfeError, HdfeWarning, SpecificationError

if TYPE_CHECKING:
    from hdfe_pml import datasets, gravity
    from hdfe_pml.analysis.separation import Separation
    from hdfe_pml.datasets.simulate import simulate_gravity
    from hdfe_pml.display.plots import coefplot, eventplot
    from hdfe_pml.display.tables import table
    from hdfe_pml.estimators.ivppml import ivppml
    from hdfe_pml.estimators.many import fit_many
    from hdfe_pml.estimators.negbin import negbin
    from hdfe_pml.estimators.ols import ols
    from hdfe_pml.estimators.pml import mpml, pml, ppml
    from hdfe_pml.estimators.sensitivity import scale_sensitivity
    from hdfe_pml.estimators.separation import check_separation
    from hdfe_pml.estimators.staggered import staggered
    from hdfe_pml.fitting.solver import Solver
    from hdfe_pml.reading import DataFile
    from hdfe_pml.results.fit import Fit
    from hdfe_pml.stata.command import ppmlhdfe
    from hdfe_pml.storage import load
    from hdfe_pml.variance.bootstrap import Bootstrap
    from hdfe_pml.variance.clustered import Clustered, Dyadic
    from hdfe_pml.variance.leverage.kinds import BiasReduced, Jackknife
    from hdfe_pml.variance.serial import DriscollKraay, NeweyWest
    from hdfe_pml.variance.spatial import Conley

__version__ = "0.2.0"

__all__ = [
    "BiasReduced",
    "Bootstrap",
    "Clustered",
    "Conley",
    "ConvergenceError",
    "DataError",
    "DataFile",
    "DriscollKraay",
    "Dyadic",
    "Fit",
    "HdfeError",
    "HdfeWarning",
    "Jackknife",
    "NeweyWest",
    "Separation",
    "Solver",
    "SpecificationError",
    "check_separation",
    "coefplot",
    "datasets",
    "eventplot",
    "fit_many",
    "gravity",
    "ivppml",
    "load",
    "mpml",
    "negbin",
    "ols",
    "pml",
    "ppml",
    "ppmlhdfe",
    "scale_sensitivity",
    "simulate_gravity",
    "staggered",
    "table",
]

# Imported on first use, so that `hdfe-pml --help` does not wait for numba and SciPy.
_HOMES = {
    "display.plots": ["coefplot", "eventplot"],
    "display.tables": ["table"],
    "estimators.ivppml": ["ivppml"],
    "estimators.staggered": ["staggered"],
    "estimators.many": ["fit_many"],
    "estimators.negbin": ["negbin"],
    "estimators.ols": ["ols"],
    "estimators.pml": ["mpml", "pml", "ppml"],
    "estimators.separation": ["check_separation"],
    "reading": ["DataFile"],
    "results.fit": ["Fit"],
    "analysis.separation": ["Separation"],
    "estimators.sensitivity": ["scale_sensitivity"],
    "datasets.simulate": ["simulate_gravity"],
    "fitting.solver": ["Solver"],
    "stata.command": ["ppmlhdfe"],
    "storage": ["load"],
    "variance.bootstrap": ["Bootstrap"],
    "variance.clustered": ["Clustered", "Dyadic"],
    "variance.leverage.kinds": ["BiasReduced", "Jackknife"],
    "variance.spatial": ["Conley"],
    "variance.serial": ["DriscollKraay", "NeweyWest"],
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "gravity"):
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
