"""Fitting a growth or a decay as a sum of damped modes, with no knowledge of the force."""
