"""The parts that a learner's options add to it. None knows of another."""
