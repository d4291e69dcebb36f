"""Running the states on past the data, by simulation or in closed form."""
