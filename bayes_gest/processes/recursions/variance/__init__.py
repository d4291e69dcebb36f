"""GARCH, EGARCH and APARCH: recursions for the variance of the errors."""
