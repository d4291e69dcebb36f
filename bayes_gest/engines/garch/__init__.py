"""States with GARCH errors."""
