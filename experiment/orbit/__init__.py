"""Tuning a periodic orbit. `procedure.py` lists the stages."""
