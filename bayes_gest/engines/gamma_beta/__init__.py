"""Non-Gaussian levels with an exact filter."""
