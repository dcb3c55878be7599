"""ppmlhdfe's command line, read without Stata."""

from hdfe_pml.stata.command import ppmlhdfe
from hdfe_pml.stata.result import StataFit

__all__ = ["StataFit", "ppmlhdfe"]
