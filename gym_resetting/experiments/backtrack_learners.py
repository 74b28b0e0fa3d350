"""The learners of `backtrack`'s experiments that a sweep has no name for. They all need torch."""

from typing import Any

from gym_resetting.adapters.minigrid import MINIGRID_PPO

HER_STEPS = 500_000


def normalised_ppo(venv: Any, seed: int) -> Any:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    settings: dict[str, Any] = {"n_steps": 128, "device": "cpu", **MINIGRID_PPO}
    return PPO("MlpPolicy", VecNormalize(venv), seed=seed, **settings)


def default_ppo(venv: Any, seed: int, **changes: Any) -> Any:
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", venv, seed=seed, device="cpu", **changes)


def sac_with_her(venv: Any, seed: int) -> Any:
    """The discount and the rates are those of RL Zoo. The rest is smaller, to suit a CPU."""
    from stable_baselines3 import SAC, HerReplayBuffer
    from stable_baselines3.common.vec_env import VecNormalize

    return SAC(
        "MultiInputPolicy",
        VecNormalize(venv, norm_reward=False),
        replay_buffer_class=HerReplayBuffer,
        buffer_size=HER_STEPS,
        learning_starts=2000,
        gamma=0.95,
        tau=0.05,
        learning_rate=1e-3,
        gradient_steps=2,
        policy_kwargs={"net_arch": [128, 128, 128]},
        device="cpu",
        seed=seed,
    )
