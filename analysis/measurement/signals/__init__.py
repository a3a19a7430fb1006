"""Preparing a signal: cutting it into stretches, removing disturbances, and reading off period, envelope and noise."""
