"""Plants from the literature or at random, and a gain to start from."""

from jaxlqr.plants.catalogue import about, load, names
from jaxlqr.plants.population import random, timid_gain

__all__ = ["about", "load", "names", "random", "timid_gain"]
