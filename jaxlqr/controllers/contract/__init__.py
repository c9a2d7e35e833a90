"""What every controller is given, and what it must return."""
