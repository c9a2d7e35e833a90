"""A controller in a user's own loop."""
