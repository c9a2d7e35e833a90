"""Errors, checks of input, and the pytree base class."""
