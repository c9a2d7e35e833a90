"""Summaries, comparisons, tables and figures, from a result alone."""
