"""The public names of `presentation.figures`. Each function draws on the matplotlib axes that it is given."""

from tdas.analysis.presentation.figures import (
    plot_cut,
    plot_domain,
    plot_envelope,
    plot_exponents,
    plot_signal,
    plot_sweep,
    plot_timing,
)

__all__ = ["plot_cut", "plot_domain", "plot_envelope", "plot_exponents", "plot_signal", "plot_sweep", "plot_timing"]
