import os
import signal

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads would spin beside the timed loops
if hasattr(signal, "SIGHUP"):  # under nohup, or in the background, the children would inherit their being ignored
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    signal.signal(signal.SIGQUIT, signal.SIG_DFL)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests of serial ports share one worker. The system gives the name of a closed pseudo-terminal to the next one,
    so a driver that reconnects to an unplugged mock could otherwise reach the mock of another worker."""
    for item in items:
        if item.path.parent.name in ("drivers", "firmware"):
            item.add_marker(pytest.mark.xdist_group("pty"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI everything is installed, so a test that would skip has found a gap in the set-up."""
    report = yield
    if report.skipped and os.environ.get("TDAS_NO_SKIPS"):
        report.outcome = "failed"
    return report
