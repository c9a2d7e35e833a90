"""Predictors of outputs from the past, and their fit: for learners, and for logs."""
