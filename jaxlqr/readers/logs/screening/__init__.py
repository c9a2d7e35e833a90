"""The steps of a log that its plant could not have made."""
