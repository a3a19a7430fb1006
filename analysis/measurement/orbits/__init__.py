"""Periodic orbits in a chaotic signal: close returns, Floquet exponents and the linear maps along an orbit."""
