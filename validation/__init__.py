"""Checks of hdfe_pml against published figures. Run them with `python -m validation`."""
