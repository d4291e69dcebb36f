"""How kernels become Ops, and graphs become machine code."""
