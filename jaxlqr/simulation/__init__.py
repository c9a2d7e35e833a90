"""`simulate`: what to run, sweeps and the dataset."""
