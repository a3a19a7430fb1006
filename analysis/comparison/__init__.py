"""Measured against predicted: the verdict on each stretch, and the cause of a disagreement."""
