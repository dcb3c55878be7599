"""The finite-firm model of Eaton, Kortum and Sotelo (2011). Equation numbers are the paper's."""
