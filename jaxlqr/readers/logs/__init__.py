"""Logs of a plant's states and inputs: from what a logger wrote to whole steps."""
