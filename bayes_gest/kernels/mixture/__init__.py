"""Steps of the mixture filter and of the particle filter."""
