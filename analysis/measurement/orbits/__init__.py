"""Periodic orbits in a chaotic signal. Three questions are answered here.

Which orbits are there?
    `close_returns` finds the periods after which the signal nearly repeats.
How fast does the signal approach an orbit, or leave it?
    `floquet` measures that. It takes the differences between successive periods from `stroboscopic_map`, those that
    are small enough from `linear_range`, and their multipliers from `multiplier_fit`.
How does the motion near an orbit answer a force?
    `local_maps` identifies that. It cuts the record into `cell_means`, starts from `orbit_guesses`, collects the
    `neighbours` of each phase of the orbit, and fits them by `local_regression`.
"""
