"""The choice between windows, and of the leading mode, on fits that are made up."""

from types import SimpleNamespace

import numpy as np
import pytest

from tdas.analysis.measurement.free_modes.modes import Mode
from tdas.analysis.measurement.identification.loop_modes import leading_mode
from tdas.analysis.measurement.identification.window_choice import WindowFit, choose_window


def mode(rate, error=0.03, share=1.0):
    return Mode(rate, error, omega=6.0, omega_error=error, amplitude=1.0, share=share)


def made_up(rate, states=2, misfit=1.0):
    response = SimpleNamespace(states=states, amplitude=np.ones(100), innovations=np.full(100, misfit))
    return WindowFit(response, [] if rate is None else [mode(rate)])


@pytest.mark.parametrize(
    ("fits", "chosen"),
    [
        ([made_up(-1.0), made_up(-1.05)], 0),
        ([made_up(-1.0), made_up(-2.0), made_up(-1.05)], 0),
        ([made_up(-1.0), made_up(None)], 0),
        ([made_up(-2.0), made_up(-1.0), made_up(-1.05)], 1),
        ([made_up(-2.0, states=4), made_up(-1.0)], 1),
        ([made_up(None), made_up(-2.0, states=4), made_up(-1.0)], 1),
        ([made_up(-1.0, misfit=2), made_up(-1.05, misfit=2)], 1),
    ],
)
def test_the_first_window_that_passes_is_taken(fits, chosen):
    assert choose_window(fits, lambda fit: fit).fit is fits[chosen]


def test_no_window_may_pass():
    assert choose_window([made_up(None)], lambda fit: fit) is None


def test_a_lost_pole_widens_the_error():
    fits = [made_up(-2.0, states=4), made_up(-1.0), made_up(-1.04)]
    assert choose_window(fits, lambda fit: fit).leader.rate_error == pytest.approx(0.05)


def test_a_faint_mode_leads_only_if_it_is_clearly_ahead():
    assert leading_mode([mode(-0.9, error=0.1, share=0.01), mode(-1.0)]).rate == -1.0
    assert leading_mode([mode(-0.5, error=0.1, share=0.01), mode(-1.0)]).rate == -0.5
