"""The posterior of the states under Gaussian sites, by either of two solvers."""
