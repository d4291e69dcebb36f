"""What moves in a model."""
