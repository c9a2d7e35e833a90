"""Two ways to draw a long segment's sums at once."""
