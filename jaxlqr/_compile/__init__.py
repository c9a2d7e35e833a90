"""Compiling with `jax.jit`, and keeping what it compiled."""
