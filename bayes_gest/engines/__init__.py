"""A room for each model, with everything that it computes."""
