"""Steps of the Gaussian-sum filter."""
