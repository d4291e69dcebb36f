"""Any family, with states on any of its parameters."""
