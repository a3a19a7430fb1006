"""Instruments behind one small protocol."""

from tdas.drivers.functions import FunctionDriver
from tdas.drivers.protocol import Driver, Port

__all__ = ["Driver", "FunctionDriver", "Port"]
