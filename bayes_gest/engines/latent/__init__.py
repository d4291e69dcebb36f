"""Any family on Gaussian states, for one series or a panel."""
