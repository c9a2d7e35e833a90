"""One seed of the closed loop: noise, the step and leap engines, and the run."""
