"""How kernels are compiled, linked, traced and vectorised."""
