"""Tests and derived quantities on a fit."""


class Hypotheses:
    """The methods of `Fit` that test or transform its coefficients."""
