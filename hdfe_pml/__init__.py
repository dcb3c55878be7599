"""Poisson and related pseudo-maximum-likelihood models with high-dimensional fixed effects."""

from hdfe_pml.display.plots import coefplot, eventplot
from hdfe_pml.display.tables import table
from hdfe_pml.errors import ConvergenceError, DataError, HdfeError, HdfeWarning, SpecificationError
from hdfe_pml.estimators import check_separation, ppml
from hdfe_pml.inference.kinds import Bootstrap, DriscollKraay, Dyadic, NeweyWest
from hdfe_pml.reading import DataFile
from hdfe_pml.results.fit import Fit
from hdfe_pml.results.separation import Separation
from hdfe_pml.simulate import simulate_gravity
from hdfe_pml.solver import Solver
from hdfe_pml.stata import ppmlhdfe

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "ConvergenceError",
    "DataError",
    "DataFile",
    "DriscollKraay",
    "Dyadic",
    "Fit",
    "HdfeError",
    "HdfeWarning",
    "NeweyWest",
    "Separation",
    "Solver",
    "SpecificationError",
    "check_separation",
    "coefplot",
    "eventplot",
    "ppml",
    "ppmlhdfe",
    "simulate_gravity",
    "table",
]
