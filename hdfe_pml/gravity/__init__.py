"""Structural gravity: multilateral resistance, counterfactuals, zeros and the trade elasticity."""

from hdfe_pml.gravity.counterfactual_result import Counterfactual
from hdfe_pml.gravity.counterfactuals import counterfactual
from hdfe_pml.gravity.elasticity.first_step import fit_eaton_kortum
from hdfe_pml.gravity.elasticity.gaps import PriceGapEstimate, PriceGaps, price_gap_elasticity
from hdfe_pml.gravity.elasticity.model import EatonKortumModel, gains_from_trade
from hdfe_pml.gravity.elasticity.simulated import SimulatedEstimate, simulated_elasticity

__all__ = [
    "Counterfactual",
    "EatonKortumModel",
    "PriceGapEstimate",
    "PriceGaps",
    "SimulatedEstimate",
    "counterfactual",
    "fit_eaton_kortum",
    "gains_from_trade",
    "price_gap_elasticity",
    "simulated_elasticity",
]
