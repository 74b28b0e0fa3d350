"""Counts of what an env has really used, such as paid calls, which going back must not undo.

Only its name tells such a count from a clock that the env anneals by. So the user is told.
"""

import itertools
import numbers
import re

from gym_resetting._events import warn
from gym_resetting.snapshots.comparing import name_of
from gym_resetting.snapshots.run_state import RunState
from gym_resetting.snapshots.state import Stack
from gym_resetting.snapshots.survey import Survey

_NAMES_USAGE = re.compile(
    r"(?<![a-z])(call|request|quer(y|ie)|token|bill(ed)?|quota|usage|client|api)"
    r"s?(?![a-z])"
)
_NAMES_A_CLOCK = re.compile(r"step|time|frame|tick|clock|iter|turn|move|(?<![a-z])t(?![a-z])")
_ACTED_FOR_REAL = "the wrapper's checks and searches really step the env"


def keep_usage_counts(stack: Stack, run: RunState, survey: Survey, steps: int) -> None:
    """Have usage count on from now. Going back has undone it for `steps` steps so far."""
    for path in run.carried:
        name, growth = name_of(path, stack.layers), _growth_of(survey.changed.get(path, []))
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name.partition(".")[2]).lower()
        is_in_statistics = path[0][1] > 0 and len(run.carried) > 1  # As in a wrapper's own mean.
        if _NAMES_USAGE.search(words):
            run.never_rewind(path, growth and growth * steps)
            warn(
                f"{name} looks like a count of real use, so going back leaves it counting: "
                f"{_ACTED_FOR_REAL}, and use it too. If it is something else, give the env "
                "save_state() and load_state(state)."
            )
        elif growth and not (_NAMES_A_CLOCK.search(words) or is_in_statistics):
            warn(
                f"{name} counts on across resets, and is put back after the wrapper's own steps. "
                f"If it counts real use, it misses those: {_ACTED_FOR_REAL}. Keep such a count in "
                "a global or a closure, which is never put back."
            )


def _growth_of(values: list[object]) -> float:
    """By how much a count rose at each of the first steps, or 0 if it is no such count."""
    first = [float(value) for value in values[:4] if isinstance(value, numbers.Real)]
    rises = {round(after - before, 9) for before, after in itertools.pairwise(first)}
    return max(rises.pop(), 0) if len(first) == 4 and len(rises) == 1 else 0
