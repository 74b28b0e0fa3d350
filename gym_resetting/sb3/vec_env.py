"""Showing a teleport to SB3 as a time-limit truncation, which it already learns from correctly."""

import functools

from stable_baselines3.common import vec_env
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from gym_resetting.interop.infos import Ending, ending_of, marked
from gym_resetting.interop.vec_envs import attribute_of, local_copies, observation_of, vec_layers
from gym_resetting.wrappers.order import Audit, check_wrapper_order

_LEAVE_OBSERVATIONS_ALONE = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)


class VecResetAsTruncation(VecEnvWrapper):
    """Makes any SB3 algorithm learn correctly from wrappers in teleport mode.

    On a teleport it sets `done`, `info["TimeLimit.truncated"]` and `info["terminal_observation"]`.
    It must lie inside every `VecEnvWrapper` that changes observations. The default mode needs none.
    """

    def __init__(self, venv: VecEnv) -> None:
        if not isinstance(venv, VecEnv):
            raise ValueError(
                f"venv must be an SB3 VecEnv, got {type(venv).__name__}; build one with "
                "make_vec_env or DummyVecEnv"
            )
        for layer in vec_layers(venv)[:-1]:
            if not isinstance(layer, (*_LEAVE_OBSERVATIONS_ALONE, VecResetAsTruncation)):
                name = type(layer).__name__
                raise ValueError(
                    f"VecResetAsTruncation must be innermost, but it was given a {name}; "
                    f"write {name}(VecResetAsTruncation(venv))"
                )
        for env in local_copies(venv):
            check_wrapper_order(env)
        super().__init__(venv)
        self._audits = [
            Audit(functools.partial(attribute_of, venv, "_reset_trace", copy))
            for copy in range(venv.num_envs if venv.has_attr("_reset_trace") else 0)
        ]
        # It holds no `VecEnvWrapper`, so that a model which keeps it can be copied.
        self._convert = functools.partial(_convert, self._audits)

    def reset(self) -> VecEnvObs:
        for audit in self._audits:
            audit.after_reset()
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        return self._convert(self.venv.step_wait())


def _convert(audits: list[Audit], step: VecEnvStepReturn) -> VecEnvStepReturn:
    """A step of the inner env, with each teleport in it marked as a truncation."""
    observations, rewards, dones, infos = step
    dones, infos = dones.copy(), list(infos)
    for copy, audit in enumerate(audits):
        received = functools.partial(observation_of, observations, copy)
        audit.after_step(received, infos[copy], dones[copy])
    for copy, info in enumerate(infos):
        if "pre_reset_info" not in info:
            continue
        ending = ending_of(info)
        # To SB3 the info of a last step describes that step. HER takes rewards from it.
        info = {**info, **info["pre_reset_info"], "terminal_observation": info["pre_reset_obs"]}
        if not dones[copy]:  # Else an outer time limit has ended the episode on this step.
            dones[copy] = info["TimeLimit.truncated"] = True
            ending = Ending.SEGMENT if ending is Ending.EPISODE else ending
        infos[copy] = marked(info, ending)
    return observations, rewards, dones, infos


def resume_schedules(venv: VecEnv, steps: int) -> None:
    """Tell the reset wrappers how far a resumed run has come."""
    if steps and venv.has_attr("resume_from"):
        venv.env_method("resume_from", steps // venv.num_envs)
