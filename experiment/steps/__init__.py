"""What a procedure can ask of a circuit, as plain values, and the code that carries them out on any engine."""
