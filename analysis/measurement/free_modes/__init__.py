"""Fitting a growth or a decay as a sum of damped modes, with no knowledge of the force.

Start with `fitting`, which takes a signal through three stages.

1. Which part of which channel is the transient (`candidates`), and how does the record end (`classification`, with
   the tests in `cycles` and `chaos`)?
2. Over which range of amplitude is the transient linear (`small_signal`, `saturation`)? Each range that is tried is
   cut from a `subject`, and gives a `mode_fit`.
3. Is the result good enough to report, and what is its `trend`?

One fit consists of a `model`, starting values from a `matrix_pencil`, a `regression` under the noise models of `noise`
and `process_noise`, and the `order_selection`. Its exponents and their errors are `modes`.
"""
