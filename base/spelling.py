"""Printing on consoles that lack Greek letters."""

import codecs
import sys
import unicodedata

_SPELT = {"−": "-", "±": "+-", "µ": "u", "μ": "u", "Ω": "ohm", "×": "x", "≈": "~", "≤": "<=", "≥": ">=", "…": "..."}


def _spell(character: str) -> str:
    name = unicodedata.name(character, "")
    if character not in _SPELT and name.startswith("GREEK"):
        letter = name.split()[-1].replace("LAMDA", "LAMBDA")
        return letter.lower() if character.islower() else letter.capitalize()
    return _SPELT.get(character) or unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"


def _handle(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


def spell_out_missing_characters() -> None:
    """Make standard output and error print τ as tau, where their encoding has no τ."""
    codecs.register_error("tdas-spell", _handle)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="tdas-spell")
