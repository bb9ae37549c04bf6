"""Large stiff systems: exponential methods for a given linear part, and the choice of stages for "rkc"."""
