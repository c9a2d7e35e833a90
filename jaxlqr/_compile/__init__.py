"""All that knows about jaxprs, XLA's options and kept programs. See `switch`."""
