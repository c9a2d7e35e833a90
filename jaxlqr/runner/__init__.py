"""Running many seeds: checks, chunks, devices, clusters and stored results."""
