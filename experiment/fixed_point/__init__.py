"""Tuning a fixed point. `procedure.py` lists the stages, and each stage has a module."""
