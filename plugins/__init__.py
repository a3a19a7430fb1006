"""Adapters for PyMeasure, QCoDeS and pytest. Import the module of the host that you use."""
