"""Weighted projection on the effects. Knows of arrays only.

Rows are sorted by the effect with most levels, whose levels are called groups. It is eliminated
exactly, group by group. The coefficients of the other terms, called levels, solve a system that
conjugate gradients attack with a preconditioner chosen from the structure of the codes.
"""
