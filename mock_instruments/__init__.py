"""Simulated circuits, and servers that speak the instruments' protocols in front of them."""

from tdas.mock_instruments.bench import Bench
from tdas.mock_instruments.server import MockServer, serve_apart

__all__ = ["Bench", "MockServer", "serve_apart"]
