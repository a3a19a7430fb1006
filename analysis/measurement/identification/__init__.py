"""Identifying a plant from its response to a known force.

There are three ways in:

- `probing` gives a first, rough answer from a circuit that is still loud.
- `identified_plant` gives the plant, with its errors, from records at small amplitudes.
- `closed_loop` gives the exponents of a quick decay under control. It uses `decay_windows`, `window_choice`,
  `loop_modes` and `loop_roots`.

The last two call `response.fit_response`, whose header lists the parts of the estimator. Its main result is a
`transfer.Transfer`. `plant_description` and `loop_roots` need nothing else, and do not know how the fit is made.
"""
