"""From the user's rows to a table: the first rows, later ones, and those of a forecast."""
