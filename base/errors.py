"""The exceptions that tdas raises on purpose. Each message names a cause and, where there is one, a cure."""


class TdasError(Exception):
    """Base of every deliberate error. The command line exits with 1."""


class InputError(TdasError, ValueError):
    """A setting, argument or file cannot be used. The command line exits with 2."""


class InstrumentError(TdasError):
    """An instrument cannot do what was asked. It ends a run at once."""


class LinkError(InstrumentError):
    """One exchange failed (time-out, garbage, lost connection). A run rides out a few of these."""


class NoSolutionError(TdasError):
    """No setting can work, or none was found. `reason` is a short fixed word for programs."""

    def __init__(self, message: str, reason: str = "none found") -> None:
        super().__init__(message)
        self.reason = reason
