"""`quick=True` keeps convergence steps, and stores nothing that it did not measure."""

import numpy as np
import pytest
from scipy import stats

from gym_resetting import load_sweep, sweep
from gym_resetting.interop.success import SuccessWatch
from gym_resetting.learners.evaluation import Target, evaluate
from tests.helpers import SMALL_CLIFF, Corridor, quick_sweep


@pytest.mark.parametrize(
    "target", [{"target_steps": 14}, {"target_success": 0.75}, {"target_return": -30}]
)
def test_the_distribution_of_convergence_steps_stays(target):
    options = {
        "env_kwargs": SMALL_CLIFF,
        "steps": 3000,
        "eval_every": 20,
        "rollouts": 4,
        "horizon": 25,
    }
    full, quick = (
        sweep(
            "WindyCliff-v0", [], 600, quick=q, progress=False, **options, **target
        ).convergence_steps("none")
        for q in (False, True)
    )
    assert len(np.unique(full)) > 5
    assert stats.ks_2samp(full, quick, method="asymp").pvalue > 0.01


def test_the_compiled_dqn_keeps_its_first_successes():
    options = {
        "agent": "dqn",
        "steps": 8000,
        "eval_every": 250,
        "horizon": 900,
        "target_steps": 600,
    }
    options |= {"net_arch": [16, 16], "batch_size": 16, "learning_rate": 0.003, "progress": False}
    options |= {
        "env_kwargs": {"min_position": -1.2, "observation": "scaled", "reward": "step_penalty"}
    }
    full, quick = (
        sweep("MountainCarExtended-v0", [], 12, quick=q, **options).convergence_steps("none")
        for q in (False, True)
    )
    assert np.isfinite(full).any()
    np.testing.assert_array_equal(full, quick)


@pytest.mark.parametrize("engine", ["compiled", "plain"])
def test_what_was_not_measured_is_unknown(engine, tmp_path):
    quick_sweep(quick=True, engine=engine, out=tmp_path, seeds=4)
    result = load_sweep(tmp_path)
    curves, steps = result.curves("none"), result.convergence_steps("none")[:, None]
    np.testing.assert_array_equal(np.isfinite(curves.test_steps), result.checkpoints == steps)
    np.testing.assert_array_equal(np.isfinite(curves.episodes), result.checkpoints <= steps)
    row = result.summary()[1]
    assert row["converged_at_end"] is row["crossing_step"] is None
    with pytest.raises(ValueError, match="cannot be read off a quick sweep"):
        result.select(target_steps=20)
    with pytest.raises(ValueError, match="quick is True there"):
        quick_sweep(engine=engine, out=tmp_path)


@pytest.mark.parametrize("target", [Target("test_success", 0.7), Target("test_steps", 9)])
def test_side_by_side_and_stopped_early_a_test_passes_just_as_it_does_plainly(target):
    class Seeded(Corridor):
        """The episode's seed alone decides how long it takes."""

        def step(self, action):
            return 0, 1.0, self.np_random.random() < 0.08, False, {}

    def tested(seed, copies, only_for):
        envs = [(env, SuccessWatch(env, "terminated")) for env in (Seeded() for _ in range(copies))]
        rng = np.random.default_rng(seed)
        result = evaluate(envs, lambda episodes: [0] * len(episodes), 10, 16, rng, only_for)
        return result, target.is_met(np.float32(result[0 if target.metric == "test_steps" else 2]))

    outcomes = set()
    for seed in range(60):
        (plain, passed), (batched, _) = tested(seed, 1, None), tested(seed, 4, None)
        assert batched == pytest.approx(plain)
        assert tested(seed, 4, target)[1] == passed
        outcomes.add(bool(passed))
    assert outcomes == {False, True}
