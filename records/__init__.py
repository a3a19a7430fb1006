"""The HDF5 log, and captures from oscilloscopes and simulators."""

from tdas.records.formats import open_recording, save_recording
from tdas.records.recording import Event, Header, Recording

__all__ = ["Event", "Header", "Recording", "open_recording", "save_recording"]
