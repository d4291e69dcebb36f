"""The states of a predictor: a layer for each grouping, and a chain for each of its units."""
