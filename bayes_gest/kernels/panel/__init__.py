"""Kernels for many short chains of states, laid end to end."""
