"""The GARCH recursion, and filters for states with GARCH errors."""
