"""Describing a user's code."""

import runpy

from gym_resetting._identity import describe


def test_a_file_that_is_half_edited_while_its_code_runs_counts_as_no_source(tmp_path):
    file = tmp_path / "edited.py"
    file.write_text("def step(self):\n    return self.x\n\ndef other(self):\n    return self.y\n")
    step, other = map(runpy.run_path(str(file)).get, ["step", "other"])
    file.write_text("def step(self:\n\n\ndef other(self:\n")
    other.__name__ = "step"
    assert describe(step) == describe(step) != describe(other)
