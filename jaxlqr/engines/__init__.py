"""Engines: each turns a scene, a policy and a length into what a learner could have seen."""
