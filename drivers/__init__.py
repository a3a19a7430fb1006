"""Instruments behind one small protocol."""

from tdas.drivers.functions import FunctionDriver
from tdas.drivers.protocol import Confirmation, Driver, Port

__all__ = ["Confirmation", "Driver", "FunctionDriver", "Port"]
