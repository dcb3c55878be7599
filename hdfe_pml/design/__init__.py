"""From a formula and a table to arrays and integer codes."""
