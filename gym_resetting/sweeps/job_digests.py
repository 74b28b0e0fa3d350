"""What a plan records of the user's code and values, and the check of it when a sweep resumes."""

import contextlib
import warnings
from typing import Any

from gym_resetting._identity import digest
from gym_resetting.making.trial_walk import trial_walk
from gym_resetting.protocols import Protocol
from gym_resetting.spaces.randomness import GlobalStreams
from gym_resetting.sweeps.code_digests import WITH_WHOLE_PATHS, CodeDigests, package_folders
from gym_resetting.sweeps.code_for_workers import is_users_module
from gym_resetting.sweeps.job import Job

# They say where a model logs, or how far it has come.
_NOT_SETTINGS = {"verbose", "tensorboard_log", "seed", "start_time", "device", "env", "lr_schedule"}


def digests_of_job(job: Job) -> dict[str, str]:
    """Taken twice. What differs between the two, such as a log or a clock, is left out."""
    first, second = _digests(job), _digests(job).parts
    steady = {name: value for name, value in first.parts.items() if second.get(name) == value}
    earlier = _digests(job, whole_paths=True).parts if first.has_shortened_a_path else {}
    return steady | {name + WITH_WHOLE_PATHS: value for name, value in earlier.items()}


def _digests(job: Job, whole_paths: bool = False) -> CodeDigests:
    with GlobalStreams(0).in_use(), contextlib.closing(job.make_env()) as env:
        digests = CodeDigests(() if whole_paths else package_folders(env))
        with contextlib.suppress(Exception):  # A replicate will report it, with its seed.
            env.reset(seed=0)
        digests.note_env(env)
        walk = trial_walk(env, warn=False)
        how = " by legal actions" * walk.has_masks
        digests.parts[f"what the env does from seed 0{how}"] = walk.behaviour
        digests.note("success", job.success)
        for name, function in {"guide": job.guide, "heuristic": job.heuristic}.items():
            if function is not None:
                digests.note(name, function)
        digests.note("set_state", job.set_state)
        digests.note("hyperparameters", job.hyperparameters)
        if callable(job.agent):
            from gym_resetting.sb3.models import build_model  # Needs torch.

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They would be about one copy, not a run's.
                model = build_model(job.agent, job.hyperparameters, [env], 0, job.schedule.steps)
            _note_model(digests, model)
    return digests


def _note_model(digests: CodeDigests, model: Any) -> None:
    """The model that an agent function built says more than the function's code can."""
    digests.note("the agent's class", type(model))
    digests.note("the agent's network", str(model.policy))
    for name, value in vars(model).items():
        if not name.startswith("_") and name not in _NOT_SETTINGS:
            digests.note(f"the agent's {name}", value)
    layer = model.env
    while hasattr(layer, "__dict__") and "venv" in vars(layer):
        plain = {k: v for k, v in vars(layer).items() if isinstance(v, (bool, int, float))}
        plain.pop("t_start", None)
        digests.note(f"the agent's {type(layer).__name__}", plain)
        layer = layer.venv


def digests_of_protocol(protocol: Protocol) -> dict[str, str]:
    digests = CodeDigests()
    for part in (protocol, getattr(protocol, "timing", None)):
        if part is not None and (is_users_module(type(part).__module__) or "#" in str(part)):
            digests.note(f"protocol {digest(str(part))}", part)
    return digests.parts
