"""Draws of all that is latent at any rows, and what other covariates would change there."""
