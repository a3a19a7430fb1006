"""Printing on a terminal that lacks some characters."""

import os
import sys

from helpers import started


def test_greek_letters_are_spelt_out_where_they_cannot_be_printed():
    code = "from tdas.base.spelling import *; spell_out_missing_characters(); print('\\u03c4 \\u039b \\xb1')"
    with started([sys.executable, "-c", code], env={**os.environ, "PYTHONIOENCODING": "ascii"}) as child:
        assert child.communicate()[0].strip() == "tau Lambda +-"
