"""The incidental-parameter bias of gravity PPML, and its corrections."""
