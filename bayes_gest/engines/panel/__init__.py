"""Panels, random effects and uneven times: layers of independent chains of states."""
