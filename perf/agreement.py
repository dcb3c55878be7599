"""Whether a tool's estimates are those of a tightly converged fit."""

from dataclasses import dataclass

import numpy as np

from perf.runner import OURS, Run

# Largest relative gaps in coefficients and in errors. The peers stop earlier by default, and
# some take the variance at the weights of their last step but one.
OUR_LIMITS = (1e-7, 1e-6)
PEER_LIMITS = (1e-5, 1e-3)


@dataclass(frozen=True)
class Agreement:
    coef_gap: float
    se_gap: float
    agrees: bool


def compare(run: Run, tight: Run, regressors: list[str]) -> Agreement:
    """The largest gaps. An estimate that either fit lacks is a disagreement."""
    coef, se, tight_coef, tight_se = (
        np.array([estimates.get(name, np.nan) for name in regressors])
        for estimates in (run.coef, run.se, tight.coef, tight.se)
    )
    # A coefficient near zero is judged against its standard error.
    coef_gap = float(np.max(np.abs(coef - tight_coef) / np.maximum(np.abs(tight_coef), tight_se)))
    se_gap = float(np.max(np.abs(se / tight_se - 1)))
    coef_limit, se_limit = OUR_LIMITS if run.tool in OURS else PEER_LIMITS
    return Agreement(coef_gap, se_gap, coef_gap <= coef_limit and se_gap <= se_limit)
