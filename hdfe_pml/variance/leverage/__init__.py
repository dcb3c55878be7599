"""Variances that allow for how much each cluster pulls the fit towards itself."""
