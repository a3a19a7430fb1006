"""Exponents from routes that share nothing with the product's root finder."""

import math

import numpy as np
import scipy.linalg

# The tests' usual focus, with single coupling: λ = 1.5/s at 5 Hz.
A, B = np.array([[1.5, 10 * math.pi], [-10 * math.pi, 1.5]]), np.eye(2)[:, :1]

# λ = 0.5, ω = π. Spectral collocation polished in 40 digits: coupling, K, τ, δ, α, two rightmost pairs.
CONTINUOUS = [
    ("diagonal", 0.2, 1, 0, None, [0.123178904 + 3.141592654j, -2.712063207 + 3.141592654j]),
    ("diagonal", 0.25, 1, 0, None, [0.0 + 3.141592654j, -2.336662982 + 3.141592654j]),
    ("diagonal", 0.3, 1, 0, None, [-0.147775936 + 3.141592654j, -1.986085142 + 3.141592654j]),
    ("diagonal", 0.5, 1, 0, None, [-0.794023632 + 2.371480903j, -0.794023632 + 3.911704404j]),
    ("diagonal", 1, 2, 0, None, [0.187411264 + 3.141592654j, -0.431774434 + 0.771012080j]),
    ("diagonal", 0.3, 1, 0.1, None, [-0.036494788 + 3.425955706j, -1.728340405 + 2.533541963j]),
    ("diagonal", 0.3, 1, 0.3, None, [0.356171895 + 3.566337283j, -1.555950963 + 1.834169253j]),
    ("diagonal", -0.4, 1, 1, None, [0.007476438 + 2.564858950j, 0.007476438 + 3.718326358j]),
    ("diagonal", 0.3, 1, 0, 10.0, [-0.010558699 + 3.389197844j, -1.793386954 + 2.475137668j]),
    ("diagonal", 0.3, 2.75, 0, 7.0, [-0.050960431 + 3.155611792j, -0.113128848 + 3.339477309j]),
    ("diagonal", 0.5, 0.8, 0.1, 7.0, [-0.107364952 + 3.853501836j, -1.280171439 + 2.177257372j]),
    ("single", 0.3, 1, 0, None, [0.231094608 + 3.128492311j, -2.777339913 + 3.589890166j]),
    ("single", 1, 1, 0, None, [-0.454270362 + 2.504166480j, -0.876831685 + 4.257704821j]),
    ("single", 1, 0.8, 0.1, 20.0, [-0.562316048 + 2.638377346j, -0.710911321 + 4.424429498j]),
]
# The same focus, diagonal, τ = 1, confirmed by time stepping: loop rate, I/O latency, K, R, the leader.
SAMPLED = [
    (50, 0, 0.3, 0, -0.147782087 + 3.173093116j),
    (10, 0, 0.3, 0, -0.117577366 + 3.296166278j),
    (10, 0.03, 0.3, 0, -0.070800755 + 3.378666495j),
    (10, 0.1, 0.3, 0, 0.069403782 + 3.503158114j),
    (20, 0, 0.5, 0.5, -0.187819662 + 3.203939656j),
]


def turned(phase, channels):
    if not phase:
        return np.eye(channels)
    return np.array([[math.cos(phase), -math.sin(phase)], [math.sin(phase), math.cos(phase)]])


def peer_roots(a, b, c, gain, delay, latency=0.0, cutoff=None, phase=0.0, right_of=-1.0):
    """The continuous loop's roots by tdscontrol, rightmost first."""
    import tdscontrol

    n, m = b.shape
    b = b @ turned(phase, m)
    if cutoff is not None:
        a = np.block([[a, np.zeros((n, m))], [cutoff * c, -cutoff * np.eye(m)]])
        b, c = np.vstack([b, np.zeros((m, m))]), np.hstack([np.zeros((m, n)), np.eye(m)])
    loop = gain * b @ c
    terms = [(a, 0.0), (-loop, latency)] if latency else [(a - loop, 0.0)]
    matrices, delays = zip(*terms, (loop, latency + delay), strict=True)
    system = tdscontrol.tds([np.asfortranarray(x) for x in matrices], list(delays))
    roots = np.array(sorted(tdscontrol.roots(system, right_of), key=lambda root: -root.real))
    return roots[[np.abs(roots[:i] - root).min(initial=1) > 1e-7 for i, root in enumerate(roots)]]  # it repeats some


def stepped_roots(a, b, c, gain, delay, rate, io_latency=0.0, latency=0.0, cutoff=None, memory=0.0, phase=0.0):
    """The sampled loop's exponents: step the loop once from every basis state, and take the eigenvalues."""
    (n, m), dt = b.shape, 1 / rate
    depth = int((delay + latency + io_latency) * rate) + 3

    def flow(x, u, seconds):
        motion = scipy.linalg.expm(np.block([[a, b], [np.zeros((m, n + m))]]) * seconds)
        return motion[:n] @ np.vstack([x, u])

    def ago(history, seconds):
        whole, part = divmod(round(seconds * rate, 9), 1)
        return (1 - part) * history[int(whole)] + part * history[int(whole) + 1]

    basis = np.eye(n + m * (1 + 2 * depth))
    x, previous = basis[:n], basis[n : n + m]
    filtered, forces = (list(half) for half in basis[n + m :].reshape(2, depth, m, -1))
    y = f = c @ x
    if cutoff is not None:  # f' = α (y - f), with y linear between ticks
        ramp = scipy.linalg.expm(np.array([[-cutoff, cutoff, 0], [0, 0, 1 / dt], [0, 0, 0]]) * dt)[0]
        f = ramp[0] * filtered[0] + ramp[1] * previous + ramp[2] * (y - previous)
    filtered.insert(0, f)
    force = -gain * turned(phase, m) @ (ago(filtered, latency) - ago(filtered, latency + delay))
    forces.insert(0, force + memory * ago([0 * force, *forces], delay))
    whole, part = divmod(round(io_latency * rate, 9), 1)
    x = flow(flow(x, forces[int(whole) + 1], part * dt), forces[int(whole)], (1 - part) * dt)
    z = np.linalg.eigvals(np.vstack([x, y, *filtered[:depth], *forces[:depth]])).astype(complex)
    roots = np.log(z[np.abs(z) > 1e-9]) * rate
    return roots[np.argsort(-roots.real)]
