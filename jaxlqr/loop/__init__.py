"""One run: its updates, its guard and its checkpoints."""
