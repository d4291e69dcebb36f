"""Small matrix operations that the kernels share."""
