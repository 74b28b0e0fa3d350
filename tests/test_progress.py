"""The progress bar."""

import io

import pytest

from gym_resetting._progress import Bar


@pytest.mark.parametrize(
    ("is_terminal", "drawings"), [(True, range(200, 999)), (False, range(5, 14))]
)
def test_a_file_gets_few_drawings_and_a_terminal_all(is_terminal, drawings, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    with Bar([1.0] * 200, 0, True, desc="Work", mininterval=0) as bar:
        for task in range(200):
            bar.finish(task)
            bar._draw()
    assert stream.getvalue().count("Work") in drawings
    assert "100%" in stream.getvalue()


def test_it_counts_whole_runs(capsys):
    with Bar([8.0, 8.0], 4, True, desc="Work", unit=" runs") as bar:
        bar.finish(0)
        bar._shares[1] = 0.7
    assert " 12/20 runs" in capsys.readouterr().err
