"""The law on a board with our firmware: its integers, its twin for replay, and the engine that steers it."""
