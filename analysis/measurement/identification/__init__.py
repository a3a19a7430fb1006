"""Identifying a plant from its response to a known force."""
