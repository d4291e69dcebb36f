"""What a switching model does given its path of regimes, whatever the prior of that path."""
