"""Tools for loops over a batch of seeds, and the random generator."""
