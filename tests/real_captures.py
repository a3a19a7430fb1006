"""Real exports of many instruments, kept outside the project. Without them, a test file that imports this skips."""

import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "shared" / "captures"
if not (FOLDER / "manifest.json").exists():
    pytest.skip("the collection of real captures is not part of the project", allow_module_level=True)
FILES = json.loads((FOLDER / "manifest.json").read_text(encoding="utf-8"))["files"]


def files(keep):
    return pytest.mark.parametrize("entry", [entry for entry in FILES if keep(entry)], ids=lambda entry: entry["name"])
