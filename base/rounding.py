"""Rounding of numbers that people will read in an experiment file or on a page."""


def rounded(value: float, digits: int) -> float:
    """To so many significant digits."""
    return float(f"{value:.{digits}g}")
