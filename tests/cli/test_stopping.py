"""A signal stops a command, also where other code swallows the interrupt."""

import signal
import threading
from pathlib import Path

import pytest
from click.testing import CliRunner

from gym_resetting._interrupts import acknowledge, signals_as_interrupts
from gym_resetting.cli import main

SWALLOWING_ENV = """
import signal, time
import gymnasium as gym

class Swallowing(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        try:
            signal.raise_signal(signal.SIGTERM)
        except:
            pass
        for _ in range(6000):  # The limit is only so that a broken test ends.
            time.sleep(0.01)
        raise RuntimeError("the interrupt was lost")
"""


@pytest.mark.parametrize(
    "command", ["sweep {} --seeds 1 --steps 100", "search {} --levels 1", "advise {} --json"]
)
def test_an_env_that_swallows_the_interrupt_is_stopped(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("swallowing.py").write_text(SWALLOWING_ENV)
    result = CliRunner().invoke(main, command.format("swallowing.py:Swallowing --workers 1"))
    assert result.exit_code == 143
    assert result.output.count("Interrupted") == 1


def test_an_acknowledged_interrupt_is_not_repeated_and_nothing_is_left_behind():
    handler, threads = signal.getsignal(signal.SIGTERM), set(threading.enumerate())
    codes = []
    try:
        with signals_as_interrupts():
            try:
                signal.raise_signal(signal.SIGTERM)
            except KeyboardInterrupt as interrupt:
                codes.append(acknowledge(interrupt))
    except KeyboardInterrupt:
        codes.append("repeated")
    assert codes == [143]
    assert signal.getsignal(signal.SIGTERM) is handler
    assert set(threading.enumerate()) <= threads


def test_an_ignored_signal_stays_ignored_as_nohup_intends():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with signals_as_interrupts():
            assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGHUP, before)
