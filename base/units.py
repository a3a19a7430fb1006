"""Numbers with units. Hand-written because general unit libraries take Hz and rad/s to be equal."""

import math
import numbers
import re

from tdas.base.errors import InputError

LARGEST_READING = 9.8e37  # SCPI instruments send 9.9e37 for an overload and 9.91e37 for "not a number"
PREFIXES = {"": 0, "p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "k": 3, "M": 6, "G": 9}

# For each SI unit, the spellings that may stand for it and what each is worth.
_SPELLINGS: dict[str, dict[str, float]] = {
    "s": {"s": 1, "sec": 1, "min": 60, "h": 3600},
    "Hz": {"Hz": 1},
    "rad/s": {"rad/s": 1, "Hz": math.tau},
    "1/s": {"1/s": 1, "/s": 1, "s^-1": 1},
    "rad": {"rad": 1, "deg": math.pi / 180, "°": math.pi / 180},
    "share": {"%": 0.01},
    "ohm": {"ohm": 1, "Ohm": 1, "Ω": 1},
}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)", re.DOTALL)


def quantity(value: object, unit: str, name: str) -> float:
    """Return `value`, a bare SI number or a string with a unit, in `unit`. `name` is for the error.

    >>> quantity("50 ms", "s", "delay")
    0.05
    """
    if isinstance(value, str):
        number = _parse(value, unit, name)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
    else:
        raise InputError(f"{name} must be a number{f' in {unit}' if unit else ''}, not {value!r}.")
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {value!r}.")
    return number


def positive(value: object, unit: str, name: str, *, or_zero: bool = False) -> float:
    """Like `quantity`, but refuse what is not above zero."""
    number = quantity(value, unit, name)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or more' if or_zero else 'above zero'}, not {value!r}.")
    return number


def angular(value: object, name: str) -> float:
    """Return a frequency in rad/s. The unit is required: Hz and rad/s differ by 2π."""
    match = _QUANTITY.fullmatch(str(value).strip())
    if match and not match[2]:
        raise InputError(f'{name} needs a unit: write "{value} Hz" or "{value} rad/s". They differ by 2π.')
    return positive(value, "rad/s", name)


def interval(value: object, unit: str, name: str) -> tuple[float, float]:
    """Return a pair [low, high] with low < high."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{name} must be a pair [low, high], not {value!r}.")
    low, high = (quantity(end, unit, name) for end in value)
    if not low < high:
        raise InputError(f"{name} must be [low, high] with low below high, not {list(value)!r}.")
    return low, high


def whole(value: object, name: str, low: int, high: int) -> int:
    """Return an integer from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)


def show(value: float, unit: str, digits: int = 3) -> str:
    """Format with an SI prefix, and by default three digits.

    >>> show(0.00025, "s")
    '250 µs'
    """
    if not math.isfinite(value) or abs(value) < 1e-12:
        return f"{value:.3g} {unit}"
    value = float(f"{value:.{digits}g}")
    power = min(3, math.floor(math.log10(abs(value)) / 3))
    return f"{value / 1000.0**power:.{digits}g} {'pnµm kMG'[power + 4].strip()}{unit}"


def with_error(value: float, error: float) -> str:
    """Format to the digits that the error leaves.

    >>> with_error(-10.9843, 1.71)
    '-11.0 ± 1.7'
    """
    if not 0 < error < math.inf:
        return f"{value:.6g} ± {error:g}"
    error = max(error, 1e-10 * abs(value))
    digits = 1 - math.floor(math.log10(error))
    return " ± ".join(f"{round(number, digits):z.{max(digits, 0)}f}" for number in (value, error))


def _parse(text: str, unit: str, name: str) -> float:
    match = _QUANTITY.fullmatch(text.strip().replace("−", "-"))
    if match:
        number, written = float(match[1]), match[2]
        if not written:
            return number
        for spelling, worth in _SPELLINGS.get(unit, {unit: 1}).items():
            prefix = written.removesuffix(spelling)
            if unit and written.endswith(spelling) and prefix in PREFIXES:
                power = PREFIXES[prefix]  # dividing keeps "100 ms" exactly 0.1
                return worth * (number * 10.0**power if power >= 0 else number / 10.0**-power)
    if re.search(r"\d,\d", text):
        raise InputError(f"{name} = {text!r}: use a decimal point, not a comma.")
    wanted = " or ".join(_SPELLINGS.get(unit, [unit]))
    cure = f"a number in {wanted} (prefixes such as m and k are fine)" if unit else "a plain number"
    raise InputError(f"{name} = {text!r} has the wrong unit or is no number: write {cure}.")
