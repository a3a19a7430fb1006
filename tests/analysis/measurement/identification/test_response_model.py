"""The response model and its likelihood, against matrix exponentials, quadrature, differences and closed forms."""

import dataclasses

import numpy as np
import pytest
import scipy

from tdas.analysis.measurement.identification.likelihood import Estimate
from tdas.analysis.measurement.identification.noise_model import Noise, Source
from tdas.analysis.measurement.identification.nonlinear_terms import motion_terms, reading_terms
from tdas.analysis.measurement.identification.observations import Observations
from tdas.analysis.measurement.identification.priors import COUPLING_WIDTH
from tdas.analysis.measurement.identification.response_model import ResponseModel, slopes_of, system_of
from tdas.analysis.measurement.signals.record import Record

POLES, RESIDUES, LATENCY = np.array([0.1 + 1j, -0.7, -0.2 + 2.3j]), np.array([0.6 - 0.3j, 0.5, 0.2j]), 0.37
VARIANCES = np.array([0.01, 0.02, 0.05, 0.03, 0.004, 0.006, 0.07])


def observed():
    """Two pieces on uneven ticks, with uneven exchanges and a missing reading."""
    random = np.random.default_rng(0)
    time, (signal, force) = np.cumsum(random.uniform(0.1, 0.3, 40)), random.normal(size=(2, 40))
    signal[12] = np.nan
    record = Record(time, signal, force, random.uniform(0.01, 0.05, 40))
    return Observations.of(record, [(time[5], time[20]), (time[25], time[-1])], omega=1.0, full=1.0)


DATA = observed()
LATER = np.flatnonzero(~DATA.is_first)


def plain_noise(variances, count):
    return Noise(variances, np.zeros(count), np.zeros(count), 0j, np.ones(count))


MODEL = ResponseModel(POLES, LATENCY, plain_noise(VARIANCES, DATA.count))


def push(pole, latency, k):
    """The integral of exp(pole (end - t)) F(t) up to reading k, by Gauss's rule between the writes."""
    start, end = DATA.t[k - 1 : k + 1] - latency
    edges = np.unique(np.clip([*DATA.writes, end], start, end))
    forces = [DATA.force[DATA.writes <= edge][-1] for edge in edges[:-1]]
    nodes, weights = np.polynomial.legendre.leggauss(6)
    halves = np.diff(edges)[:, None] / 2
    return forces @ (halves * np.exp(pole * (end - edges[:-1, None] - halves * (1 + nodes)))) @ weights


@pytest.mark.parametrize("growth", [-0.3, 0.0, 0.1])
def test_the_system_is_the_sampled_differential_equation(growth):
    # The state is Re x0, x1, Re x2, Im x0, Im x2, and the slow noise.
    a = np.diag([growth, -0.7, -0.2, growth, -0.2, -0.1])
    a[3, 0], a[0, 3], a[4, 2], a[2, 4] = 1, -1, 2.3, -2.3
    other = Source.OTHER_MODES
    density = np.diag(VARIANCES[[Source.IN_PHASE, other, other, Source.QUADRATURE, other, Source.WANDER]])
    system = system_of(dataclasses.replace(MODEL, poles=np.append(growth + 1j, POLES[1:])), DATA)

    def gathering(t):
        return scipy.linalg.expm(a * t) @ density @ scipy.linalg.expm(a * t).T

    for k in LATER[::6]:
        interval = DATA.t[k] - DATA.t[k - 1]
        assert system.transition[k] == pytest.approx(scipy.linalg.expm(a * interval))
        assert system.state_noise[k] == pytest.approx(scipy.integrate.quad_vec(gathering, 0, interval)[0])
    assert system.readout.tolist() == [1, 1, 1, 0, 0, 1]
    assert system.reading_noise == pytest.approx(VARIANCES[Source.METER])


def test_each_piece_starts_afresh_with_stationary_slow_noise():
    system = system_of(MODEL, DATA)
    assert np.flatnonzero(~system.transition.any(axis=(1, 2))).tolist() == [0, 15]
    start = system.state_noise[15]
    assert (np.diag(start)[:-1] > np.abs(DATA.y).max() ** 2).all()
    assert system.transition[16, -1, -1] ** 2 * start[-1, -1] + system.state_noise[16, -1, -1] == pytest.approx(
        start[-1, -1]
    )


def test_a_late_write_kicks_along_the_residue_and_a_late_reading_errs_with_the_slope():
    steps, slopes = np.random.default_rng(0).uniform(size=(2, DATA.count))
    noise = MODEL.noise._replace(steps=steps, slopes=slopes, coupling=0.6 - 0.3j)
    plain, timed = system_of(MODEL, DATA), system_of(dataclasses.replace(MODEL, noise=noise), DATA)
    direction = np.array([0.6, 0, 0, -0.3, 0, 0])
    kicks = VARIANCES[Source.WRITE_TIME] * steps[:, None, None] * np.outer(direction, direction)
    assert (timed.state_noise - plain.state_noise)[LATER] == pytest.approx(kicks[LATER])
    assert timed.reading_noise - plain.reading_noise == pytest.approx(VARIANCES[Source.READING_TIME] * slopes)


def test_each_step_of_the_force_counts_at_the_first_reading_after_it_arrives():
    steps = MODEL.noise.following(DATA, np.zeros(DATA.count, complex), 1.0, LATENCY).steps
    squares, arrivals = (np.diff(DATA.force) * DATA.write_spans[1:]) ** 2, DATA.writes[1:] + LATENCY
    expected = [squares[(arrivals > DATA.t[k - 1]) & (arrivals < DATA.t[k])].sum() for k in LATER]
    assert steps[LATER] == pytest.approx(expected)


@pytest.mark.parametrize("pole", [*POLES, 1j, 1 + 1j, 0.0])
@pytest.mark.parametrize("latency", [0.0, LATENCY])
def test_pushes_are_integrals_of_the_held_force(pole, latency):
    pushes = DATA.pushes(pole, latency)[:, 0]
    assert pushes[LATER] == pytest.approx([push(pole, latency, k) for k in LATER])
    assert not pushes[DATA.is_first].any()


def test_no_force_is_made_up_before_the_record():
    time = 0.2 * np.arange(100)
    record = Record(time, time, np.where(time > 3, np.sign(np.sin(time)), 0), np.zeros(100))
    data = Observations.of(record, [(0, 20)], omega=1.0, full=1.0)
    assert data.pushes(0.01 + 1j, latency=0.5)[:10] == pytest.approx(0, abs=1e-9)


def test_slopes_are_the_derivatives_of_one_step():
    modes = MODEL.modes_of(np.random.default_rng(0).normal(size=(DATA.count, 5)))

    def stepped(theta, k):
        poles = theta[:3] + 1j * np.array([theta[3], 0, theta[4]])
        pushes = np.array([push(pole, theta[5], k) for pole in poles])
        x = np.exp(poles * (DATA.t[k] - DATA.t[k - 1])) * modes[k - 1] + RESIDUES * pushes
        return np.concatenate((x.real, x.imag[[0, 2]], [0, 0]))

    slopes = slopes_of(MODEL, DATA, RESIDUES, modes)
    for k in LATER[::4]:
        expected = [(stepped(MODEL.theta + h, k) - stepped(MODEL.theta - h, k)) / 2e-5 for h in 1e-5 * np.eye(6)]
        assert slopes[:, k] == pytest.approx(np.array(expected), abs=1e-5)
    assert not slopes[:, DATA.is_first].any()


def test_the_deviance_is_that_of_generalised_least_squares():
    """For one pair with the same noise in both coordinates, the readings' covariance has a closed form."""
    pole, variances = POLES[0], np.array([0.01, 0.02, 0.02, 0, 0, 0, 0])
    estimate = Estimate(ResponseModel(POLES[:1], LATENCY, plain_noise(variances, DATA.count)), DATA)
    start = system_of(estimate.model, DATA).state_noise[0, 0, 0]
    earlier, lag = np.minimum.outer(DATA.ages, DATA.ages), np.abs(np.subtract.outer(DATA.t, DATA.t))
    power = start * np.exp(2 * pole.real * earlier) + 0.02 * np.expm1(2 * pole.real * earlier) / (2 * pole.real)
    covariance = np.equal.outer(DATA.piece, DATA.piece) * power * np.exp(pole * lag).real + 0.01 * np.eye(DATA.count)
    forced = np.zeros(DATA.count, complex)
    for k in LATER:
        forced[k] = np.exp(pole * (DATA.t[k] - DATA.t[k - 1])) * forced[k - 1] + push(pole, LATENCY, k)

    columns = np.column_stack((forced.real, -forced.imag, np.ones(DATA.count), DATA.t))
    weight, prior = np.linalg.inv(covariance), np.diag([1, 1, 0, 0]) / (COUPLING_WIDTH * DATA.swing) ** 2
    best = np.linalg.solve(columns.T @ weight @ columns + prior, columns.T @ weight @ DATA.y)
    left = DATA.y - columns @ best
    penalty = best @ prior @ best + (LATENCY / np.pi) ** 2 + (pole.real / 0.25) ** 2  # the frequency is its prior's own
    assert estimate.residues[0] == pytest.approx(complex(*best[:2]))
    assert estimate.deviance == pytest.approx(left @ weight @ left + np.linalg.slogdet(covariance)[1] + penalty)


@pytest.mark.parametrize("pole", [-0.1 + 1j, 0.05 + 1j])
def test_a_late_step_response_on_uneven_samples_is_taken_apart(pole):
    time = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, 150))
    residue, direct, switched = 0.6 - 0.3j, 0.2, time[40]
    since = np.maximum(time - switched - LATENCY, 0)
    z = residue * np.expm1(pole * since) / pole + 0.5j * np.exp(pole * time)
    record = Record(time, z.real + direct * (since > 0) + 3 + 0.01 * time, 1.0 * (time >= switched), np.zeros(150))
    data = Observations.of(record, [(time[5], time[-1])], omega=1.0, full=1.0)
    noise = plain_noise(np.array([1e-8, 0, 0, 0, 0, 0, 0]), data.count)
    estimate = Estimate(ResponseModel(np.array([pole]), LATENCY, noise, has_direct=True), data)

    assert estimate.innovations[2:] == pytest.approx(0, abs=1e-3)  # the first two readings show the starting state
    assert estimate.modes(estimate.states.filtered)[:, 0] == pytest.approx(z[5:], abs=1e-5)
    assert estimate.residues[0] / data.force_unit == pytest.approx(residue)
    assert estimate.coefficients[estimate.design.indices("direct")] / data.force_unit == pytest.approx([direct])


def test_the_taylor_terms_span_every_product_of_second_and_third_order():
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    products = np.column_stack([x**k * y ** (order - k) for order in (2, 3) for k in range(order + 1)])
    for terms in reading_terms(x + 1j * y).values, motion_terms(x + 1j * y).values:
        assert terms @ np.linalg.lstsq(terms, products)[0] == pytest.approx(products)
