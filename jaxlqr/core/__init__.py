"""What every layer shares: input checks, pytree classes and batching."""
