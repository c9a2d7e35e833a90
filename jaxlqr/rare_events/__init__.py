"""The risk of an abort, and the best warm-up."""
