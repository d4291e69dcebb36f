"""What any result can be asked about rows and covariates: predictions, effects and contrasts."""
