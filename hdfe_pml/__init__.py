"""Poisson and related pseudo-maximum-likelihood models with high-dimensional fixed effects."""

from hdfe_pml.errors import ConvergenceError, DataError, HdfeError, HdfeWarning, SpecificationError

__version__ = "0.1.0"

__all__ = ["ConvergenceError", "DataError", "HdfeError", "HdfeWarning", "SpecificationError"]
