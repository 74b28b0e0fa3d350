"""A real Dask scheduler and two worker processes, on loopback."""

import contextlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

from gym_resetting import SweepError, sweep
from tests.helpers import quick_sweep, same_numbers, tiny_sweep, wait_until


@pytest.fixture
def cluster(tmp_path_factory):
    home = tmp_path_factory.mktemp("cluster")
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            command = [
                sys.executable,
                "-m",
                "dask",
                *arguments,
                "--host",
                "127.0.0.1",
                "--no-dashboard",
            ]
            command += ["--dashboard-address", "127.0.0.1:0"]
            process = subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        file = home / "scheduler.json"
        scheduler = start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"), scheduler)
        address = json.loads(file.read_text())["address"]
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        client = stack.enter_context(Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield address, client, workers


def test_a_cluster_gives_the_local_numbers_even_if_a_worker_is_killed(cluster, tmp_path):
    address, client, workers = cluster
    options = {"seeds": 20, "engine": "plain", "steps": 2000}

    def finished():
        return len(list(tmp_path.glob("batches/*/*.npz")))

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(quick_sweep, out=tmp_path, workers=None, scheduler=address, **options)
        wait_until(
            lambda: running.done() or (finished() >= 4 and all(client.processing().values()))
        )
        workers[0].kill()
        assert finished() < 40
        assert same_numbers(running.result(), quick_sweep(**options))

    assert same_numbers(quick_sweep(workers=None, scheduler=client), quick_sweep())

    home = os.getpid()

    def only_at_home():
        import gymnasium

        if os.getpid() != home:
            raise LookupError("no licence here")
        return gymnasium.make("Blackjack-v1")

    with pytest.raises(SweepError, match=r"seed 0 under protocol 'none'.*no licence"):
        sweep(only_at_home, [], 1, target_return=0, scheduler=client, progress=False)


def test_a_malformed_address_is_refused():
    with pytest.raises(ValueError, match="no Dask scheduler answers"):
        quick_sweep(workers=None, scheduler="nonsense://127.0.0.1")


def test_the_users_modules_reach_workers_that_lack_them(cluster, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text(
        "import gymnasium as gym\n"
        "def make(): return gym.make('Blackjack-v1')\n"
        "def late():\n    import only_here\n    return make()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    __import__("only_here")
    (tmp_path / "only_here.py").unlink()  # As on another machine.
    options = {"seeds": 2, "workers": None, "scheduler": cluster[1]}
    assert same_numbers(
        tiny_sweep("only_here:make", **options), tiny_sweep("only_here:make", seeds=2)
    )
    with pytest.raises(SweepError, match="No module named 'only_here'"):
        tiny_sweep("only_here:late", **options)
