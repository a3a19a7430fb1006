"""pyproject.toml lists the packages and their data by hand, and setuptools leaves the rest out without a word."""

import shutil
import subprocess
import tomllib

import pytest
from helpers import ROOT

SETUPTOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]
# A new top-level package counts before pyproject.toml knows of it.
SOURCE_FOLDERS = sorted(
    {*SETUPTOOLS["package-dir"].values(), *(marker.parent.name for marker in ROOT.glob("*/__init__.py"))}
)


def folder_of(package):
    """Where setuptools looks for a package: below the nearest of its parents that `package-dir` places."""
    if package in SETUPTOOLS["package-dir"]:
        return ROOT / SETUPTOOLS["package-dir"][package]
    parent, _, name = package.rpartition(".")
    return folder_of(parent) / name


def packaged_files():
    files = set()
    for package in SETUPTOOLS["packages"]:
        data = SETUPTOOLS["package-data"]
        for pattern in ["*.py", *data.get("*", []), *data.get(package, [])]:
            files.update(folder_of(package).glob(pattern))
    return files


def left_out(files):
    return sorted(path.relative_to(ROOT).as_posix() for path in set(files) - packaged_files())


def test_every_module_is_packaged():
    modules = [path for folder in SOURCE_FOLDERS for path in (ROOT / folder).rglob("[!.]*.py")]
    assert left_out(modules) == [], "add their folders to `packages` in pyproject.toml"


def test_every_tracked_file_of_a_package_is_packaged():
    """Only git can tell a data file from the log that somebody's run has left in examples/."""
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("needs git, and a clone")
    names = subprocess.check_output(["git", "ls-files", "-z", *SOURCE_FOLDERS], cwd=ROOT, encoding="utf-8").split("\0")
    tracked = [ROOT / name for name in names if (ROOT / name).is_file()]
    assert tracked
    assert left_out(tracked) == [], "add a pattern for them to `package-data` in pyproject.toml"


def test_every_listed_package_exists():
    assert [package for package in SETUPTOOLS["packages"] if not any(folder_of(package).glob("*.py"))] == []
