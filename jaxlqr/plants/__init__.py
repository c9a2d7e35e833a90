"""Plants from the literature, and a gain to start from."""

from jaxlqr.plants.catalogue import about, load, names
from jaxlqr.plants.optimum import timid_gain

__all__ = ["about", "load", "names", "timid_gain"]
