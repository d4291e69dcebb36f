"""`MarkovSSM`, and what its results show."""
