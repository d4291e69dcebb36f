"""Parameters that take new values at change points."""
