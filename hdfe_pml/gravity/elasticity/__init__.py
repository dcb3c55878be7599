"""The trade elasticity from price gaps, after Simonovska and Waugh (2010)."""
