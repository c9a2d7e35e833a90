"""Learning from outputs: the frame of a learner, its trial of a controller, and its safe start."""
