"""What a plan records of the user's code and values, and the check of it when a sweep resumes."""

import contextlib
import warnings
from typing import Any

from gym_resetting._identity import digest
from gym_resetting.foreign.probe import probe
from gym_resetting.foreign.randomness import GlobalStreams
from gym_resetting.foreign.shipping import is_users_module
from gym_resetting.foreign.witness import Witness
from gym_resetting.protocols import Protocol
from gym_resetting.sweeps.job import Job

# They say where a model logs, or how far it has come.
_NOT_SETTINGS = {"verbose", "tensorboard_log", "seed", "start_time", "device", "env", "lr_schedule"}


def witness_of(job: Job) -> dict[str, str]:
    """Taken twice. What differs between the two, such as a log or a clock, is left out."""
    first, second = _witness(job), _witness(job)
    return {name: value for name, value in first.items() if second.get(name) == value}


def _witness(job: Job) -> dict[str, str]:
    witness = Witness()
    with GlobalStreams(0).in_use(), contextlib.closing(job.make_env()) as env:
        with contextlib.suppress(Exception):  # A replicate will report it, with its seed.
            env.reset(seed=0)
        witness.note_env(env)
        witness.parts["what the env does from seed 0"] = probe(env, warn=False).behaviour
        witness.note("success", job.success)
        if job.guide is not None:
            witness.note("guide", job.guide)
        witness.note("set_state", job.set_state)
        witness.note("hyperparameters", job.hyperparameters)
        if callable(job.agent):
            from gym_resetting.sb3.models import build_model  # Needs torch.

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They would be about one copy, not a run's.
                model = build_model(job.agent, job.hyperparameters, [env], 0, job.schedule.steps)
            _note_model(witness, model)
    return witness.parts


def _note_model(witness: Witness, model: Any) -> None:
    """The model that an agent function built says more than the function's code can."""
    witness.note("the agent's class", type(model))
    witness.note("the agent's network", str(model.policy))
    for name, value in vars(model).items():
        if not name.startswith("_") and name not in _NOT_SETTINGS:
            witness.note(f"the agent's {name}", value)
    layer = model.env
    while hasattr(layer, "__dict__") and "venv" in vars(layer):
        plain = {k: v for k, v in vars(layer).items() if isinstance(v, (bool, int, float))}
        plain.pop("t_start", None)
        witness.note(f"the agent's {type(layer).__name__}", plain)
        layer = layer.venv


def protocol_witness(protocol: Protocol) -> dict[str, str]:
    witness = Witness()
    for part in (protocol, getattr(protocol, "timing", None)):
        if part is not None and (is_users_module(type(part).__module__) or "#" in str(part)):
            witness.note(f"protocol {digest(str(part))}", part)
    return witness.parts
