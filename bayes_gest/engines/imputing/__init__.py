"""Any engine, with a model for each covariate that has missing values."""
