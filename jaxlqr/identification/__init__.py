"""A plant from a log, with its doubts."""
