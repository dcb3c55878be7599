"""Structural gravity: multilateral resistance, counterfactuals, zeros and the trade elasticity."""

__all__: list[str] = []
