"""Filters and smoothers of linear Gaussian systems."""
