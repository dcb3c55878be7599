"""Structural gravity: multilateral resistance, counterfactuals, zeros and the trade elasticity."""

from hdfe_pml.gravity.counterfactual_result import Counterfactual
from hdfe_pml.gravity.counterfactuals import counterfactual

__all__ = ["Counterfactual", "counterfactual"]
