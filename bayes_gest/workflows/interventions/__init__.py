"""The effect of an intervention, against a forecast of what would have been without it."""
