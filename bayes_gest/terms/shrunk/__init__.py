"""Fixed effects that share a prior: `sparse` and `holidays`."""
