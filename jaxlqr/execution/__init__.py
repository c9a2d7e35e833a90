"""Where seeds run: chunks, threads, devices and Dask."""
