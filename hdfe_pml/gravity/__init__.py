"""Structural gravity: multilateral resistance, counterfactuals, zeros and the trade elasticity."""

from hdfe_pml.gravity.bias.correction import bias_correction
from hdfe_pml.gravity.counterfactuals.experiment import counterfactual
from hdfe_pml.gravity.counterfactuals.result import Counterfactual
from hdfe_pml.gravity.elasticity.first_step import fit_eaton_kortum
from hdfe_pml.gravity.elasticity.gaps import PriceGapEstimate, PriceGaps, price_gap_elasticity
from hdfe_pml.gravity.elasticity.model import EatonKortumModel, gains_from_trade
from hdfe_pml.gravity.elasticity.simulated import SimulatedEstimate, simulated_elasticity
from hdfe_pml.gravity.firms.equilibrium import FiniteFirmEquilibrium, finite_firm_equilibrium
from hdfe_pml.gravity.firms.estimation import finite_firms
from hdfe_pml.gravity.firms.result import FiniteFirmFit
from hdfe_pml.gravity.firms.scaling import entry_costs, scaled_trade
from hdfe_pml.gravity.resistance.implied import fitted_resistance
from hdfe_pml.gravity.resistance.solving import Resistance, solve_resistance
from hdfe_pml.gravity.resistance.structural import StructuralFit, structural_ols
from hdfe_pml.gravity.resistance.totals import AddingUp, adding_up

__all__ = [
    "AddingUp",
    "Counterfactual",
    "EatonKortumModel",
    "FiniteFirmEquilibrium",
    "FiniteFirmFit",
    "PriceGapEstimate",
    "PriceGaps",
    "Resistance",
    "SimulatedEstimate",
    "StructuralFit",
    "adding_up",
    "bias_correction",
    "counterfactual",
    "entry_costs",
    "finite_firm_equilibrium",
    "finite_firms",
    "fit_eaton_kortum",
    "fitted_resistance",
    "gains_from_trade",
    "price_gap_elasticity",
    "scaled_trade",
    "simulated_elasticity",
    "solve_resistance",
    "structural_ols",
]
