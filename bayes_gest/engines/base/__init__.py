"""Engines to start from, each of which supplies more of the interface than the last."""
