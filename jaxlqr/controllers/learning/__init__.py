"""The frame of a learner, and the bases that several learners share."""
