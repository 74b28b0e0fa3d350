"""FetchPush under PPO and under hindsight experience replay, each alone and with `backtrack`."""

import dataclasses
from typing import Any

from gym_resetting.experiments import arms, backtrack
from gym_resetting.experiments.backtrack import Task
from gym_resetting.experiments.backtrack_hard import arm_run
from gym_resetting.experiments.base import Experiment, Run

_PPO = Task("FetchPush", 500_000, 20_000, 500_000, 1)
_TASK = Task("FetchPush, SAC with HER", 500_000, 20_000, 500_000)


def sac_with_her(venv: Any, seed: int) -> Any:
    """The discount and the rates are those of RL Zoo. The rest is smaller, to suit a CPU."""
    from stable_baselines3 import SAC, HerReplayBuffer  # Needs torch.
    from stable_baselines3.common.vec_env import VecNormalize

    return SAC(
        "MultiInputPolicy",
        VecNormalize(venv, norm_reward=False),
        replay_buffer_class=HerReplayBuffer,
        buffer_size=_TASK.steps,
        learning_starts=2000,
        gamma=0.95,
        tau=0.05,
        learning_rate=1e-3,
        gradient_steps=2,
        policy_kwargs={"net_arch": [128, 128, 128]},
        device="cpu",
        seed=seed,
    )


def _runs() -> dict[str, Run]:
    """HER needs the goal dict and the env's own rewards, so the env is taken as it comes."""
    run = backtrack.run_of(_TASK)
    env, settings = "gymnasium_robotics:FetchPush-v4", run.settings | {"agent": sac_with_her}
    her = Run("backtrack-FetchPush-her", env, run.protocols, settings=settings, baseline_seeds=1)
    ppo = dataclasses.replace(arm_run(_PPO), env=arms.fetch, env_kwargs={"task": "Push"})
    return {f"{_PPO.name}, PPO": ppo, _TASK.name: her}


BACKTRACK_FETCH = Experiment(
    "backtrack-fetch",
    3,
    _runs,
    backtrack.figure,
    lambda results: backtrack.claims_about([_PPO, _TASK], results),
    backtrack.table,
)
