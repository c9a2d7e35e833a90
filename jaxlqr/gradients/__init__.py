"""Sensitivities and tuning."""
