"""Riccati, Lyapunov and ridge solvers."""
