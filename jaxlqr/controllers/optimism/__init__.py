"""The mathematics that the optimistic rivals share."""
