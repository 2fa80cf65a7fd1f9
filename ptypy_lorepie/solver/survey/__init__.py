"""Finding the experiment while the adaptive method runs."""
