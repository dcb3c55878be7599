"""How work is run: compiled kernels, passes over blocks of rows, progress."""
