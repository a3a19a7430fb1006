"""Measuring the exponent over a grid of settings, at a fixed point or on an orbit."""
