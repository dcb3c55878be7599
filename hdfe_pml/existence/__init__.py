"""Which rows and columns can be estimated: singletons, separation and collinearity."""
