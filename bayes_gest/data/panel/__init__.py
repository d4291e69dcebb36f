"""Long data: several series, replicates and uneven times."""
