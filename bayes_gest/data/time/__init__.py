"""The time axis: reading times, finding their step, and continuing them."""
