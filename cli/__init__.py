"""The command line and the live view. Nothing here is meant to be imported."""
