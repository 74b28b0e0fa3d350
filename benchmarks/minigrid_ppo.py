"""PPO on MiniGrid, on one core: a sweep's replicate, and `backtrack`, against stock SB3."""

from benchmarks.timing import seconds, use_one_core

use_one_core()

from stable_baselines3 import PPO  # noqa: E402
from stable_baselines3.common.callbacks import BaseCallback  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv  # noqa: E402

from benchmarks.results import keep  # noqa: E402
from gym_resetting import ResetWrapper  # noqa: E402
from gym_resetting.sweeps.plan import plan_sweep  # noqa: E402

TASKS, COPIES = ("KeyCorridorS3R3-v0", "DoorKey-8x8-v0"), 8


class UntilSpent(BaseCallback):
    def __init__(self, steps):
        super().__init__()
        self.steps, self.spent = steps, 0

    def _on_step(self):
        self.spent += sum(1 + info.get("search_steps", 0) for info in self.locals["infos"])
        return self.spent < self.steps


def stock_rate(job, make, steps):
    """Simulator steps a second, with no tests."""
    budget = UntilSpent(steps)

    def train():
        PPO("MlpPolicy", DummyVecEnv([make] * COPIES), seed=0, **job.hyperparameters).learn(
            steps, budget
        )

    taken = seconds(train)
    return budget.spent / taken


def compare(task):
    options = {"agent": "ppo", "n_envs": COPIES, "quick": True}
    spacing = plan_sweep(f"minigrid:MiniGrid-{task}", [], **options).job.schedule.eval_every
    plan = plan_sweep(f"minigrid:MiniGrid-{task}", [], steps=3 * spacing, **options)
    job, steps = plan.job, 3 * spacing
    assert job.schedule.eval_every == spacing
    stock = stock_rate(job, job.make_env, steps)
    swept = steps / seconds(lambda: job.run(plan.protocols[0], [0]))
    helped = stock_rate(job, lambda: ResetWrapper(job.make_env(), "backtrack", "truncate"), steps)
    return {
        "Task": task,
        "Stock SB3": f"{stock:,.0f}",
        "A quick sweep's run, with tests": f"{swept:,.0f}",
        "Stock SB3 with `backtrack`": f"{helped:,.0f}",
    }


def main():
    keep("minigrid_ppo", [compare(task) for task in TASKS])


if __name__ == "__main__":
    main()
