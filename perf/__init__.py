"""Time hdfe_pml beside other PPML packages. Run it with `python -m perf`."""
