"""PPO on MiniGrid, on one core: a sweep's replicate against stock SB3."""

from benchmarks.timing import seconds, use_one_core

use_one_core()

from stable_baselines3 import PPO  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv  # noqa: E402

from benchmarks.results import keep  # noqa: E402
from gym_resetting.sweeps.plan import plan_sweep  # noqa: E402

TASKS, COPIES = ("KeyCorridorS3R3-v0", "DoorKey-8x8-v0"), 8


def stock_rate(job, steps):
    """Simulator steps a second, with no tests."""
    model = PPO("MlpPolicy", DummyVecEnv([job.make_env] * COPIES), seed=0, **job.hyperparameters)
    taken = seconds(lambda: model.learn(steps))
    return model.num_timesteps / taken


def compare(task):
    options = {"agent": "ppo", "n_envs": COPIES, "quick": True}
    spacing = plan_sweep(f"minigrid:MiniGrid-{task}", [], **options).job.schedule.eval_every
    plan = plan_sweep(f"minigrid:MiniGrid-{task}", [], steps=3 * spacing, **options)
    job, steps = plan.job, 3 * spacing
    assert job.schedule.eval_every == spacing
    stock = stock_rate(job, steps)
    swept = steps / seconds(lambda: job.run(plan.protocols[0], [0]))
    return {
        "Task": task,
        "Stock SB3": f"{stock:,.0f}",
        "A quick sweep's run, with tests": f"{swept:,.0f}",
    }


def main():
    keep("minigrid_ppo", [compare(task) for task in TASKS])


if __name__ == "__main__":
    main()
