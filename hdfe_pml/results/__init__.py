"""The frozen fit: its variance, predictions, effects and display."""
