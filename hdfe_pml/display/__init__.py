"""Fits side by side, as tables and plots."""
