import gc
import importlib.util
import os
import signal

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ["SDL_AUDIODRIVER"] = "dummy"
os.environ.setdefault("MUJOCO_GL", "disable")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# `make test-core` installs no extras.
collect_ignore = []
if importlib.util.find_spec("torch") is None:
    collect_ignore = [
        "sb3",
        "interop/test_wrappers.py",
        "learners/test_dqn_engine.py",
        "experiments/test_backtrack.py",
        "sweeps/test_cluster.py",
        "test_examples.py",
    ]


def pytest_collection_finish():
    gc.freeze()  # Else each full collection walks all of torch, which takes half a second.


@pytest.fixture
def without_reports_of_single_sweeps(monkeypatch):
    """For tests that store many sweeps and look at none of their figures, for speed."""
    from gym_resetting._sweep import SweepResult

    monkeypatch.setattr(SweepResult, "write_report", lambda self, folder: None)


@pytest.fixture(autouse=True)
def no_garbage_of_earlier_tests(request):
    """What they left open warns when it is collected, which would fail a test that forbids that."""
    if any("error" in mark.args for mark in request.node.iter_markers("filterwarnings")):
        gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def commands_hear_signals():
    """A background job ignores Ctrl-C, and `nohup` a hangup. So would the commands that tests stop.

    A child inherits an ignored signal, but not a handler.
    """
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)
