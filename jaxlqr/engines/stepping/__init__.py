"""The kernels that step a linear closed loop."""
