"""Optimisers and samplers of a log-density. Nothing here knows a model."""
