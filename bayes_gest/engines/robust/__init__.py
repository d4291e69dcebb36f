"""Linear models with random scales: Student t noise and shocks, and a drifting variance."""
