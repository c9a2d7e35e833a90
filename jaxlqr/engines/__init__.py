"""Engines: each turns a world, a policy and a length into what a learner could have seen."""
