"""The fit of a log. It runs in NumPy, since it tries many orders, and each would be compiled."""
