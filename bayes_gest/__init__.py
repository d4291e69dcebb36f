"""Bayesian time series on PyMC."""
