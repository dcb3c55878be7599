"""What other packages and the plots read from a fit."""


class Presentation:
    """The methods of `Fit` that serve tables and plots."""
