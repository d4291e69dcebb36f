"""Residuals, replicates and tests of a fit."""
