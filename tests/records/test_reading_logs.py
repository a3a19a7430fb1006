"""Logs in other programs, and a log that is not whole."""

from pathlib import Path

import pytest
from helpers import experiment

from tdas.experiment import run
from tdas.records import open_recording


@pytest.fixture
def log():
    return run(experiment({"control.start": 2}, noise=1e-4), "run.h5")


def test_a_log_that_was_cut_in_copying_keeps_its_samples():
    run(experiment({"loop.duration": 100}), "run.h5")
    Path("cut.h5").write_bytes(Path("run.h5").read_bytes()[:-300_000])
    with pytest.warns(UserWarning, match="is missing"), open_recording("cut.h5") as cut:
        with open_recording("run.h5") as whole:
            assert 0 < len(cut) < len(whole)
            assert (cut.input == whole.input[: len(cut)]).all()


def test_a_nexus_reader_finds_a_curve(log):
    nxdata = pytest.importorskip("silx.io.nxdata")
    with pytest.importorskip("h5py").File("run.h5") as file:
        plot = nxdata.get_default(file)
        assert plot.is_curve and plot.axes[0][-1] == pytest.approx(6, abs=0.01)


def test_nxcheck_finds_no_error(log):
    validate = pytest.importorskip("nexusformat.nexus")
    assert validate.nxload("run.h5").check()[1] == 0


def test_xarray_sees_the_time(log):
    pytest.importorskip("h5netcdf")
    with pytest.importorskip("xarray").open_dataset("run.h5", group="samples", engine="h5netcdf") as samples:
        assert samples["input"].dims == ("time", "channel")
        assert float(samples["input"].sel(time=3.0, method="nearest").time) == pytest.approx(3.0)
