"""Stored formats, their versions, and kept programs."""
