"""`RegimeSSM`, and what its fits add to `Fit`."""
