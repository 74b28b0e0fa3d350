"""The defaults and the identity of a sweep on a geometry of one's own."""

import json

import numpy as np
import pytest
from scipy import sparse

from gym_resetting import sweep
from gym_resetting.learners.curves import Schedule
from gym_resetting.sweeps.plan import plan_sweep
from tests.helpers import small_network


def job_for(**env_kwargs):
    return plan_sweep("GridWorld-v0", env_kwargs=env_kwargs).job


def test_the_papers_square_has_the_papers_settings():
    job = job_for(size=9, start=(0, 0), goal=(0, 2), walls=[(0, 1)])
    assert (job.schedule, job.target.threshold) == (Schedule(1_000_000, 1000, 1, 5000), 4.4)
    assert job.hyperparameters["learning_rate"] == 1e-4


def test_the_target_is_what_the_optimal_policy_does_on_average():
    assert job_for(layout="S.G...S").target.threshold == pytest.approx(1.1 * 3)
    # A step reaches the goal with the chance 0.7, and any other stays put.
    assert job_for(layout="SG", slip=0.4).target.threshold == pytest.approx(1.1 / 0.7)
    # Now 0.1 leads into a trap, so the best return is 7/8 and a random walker's is 1/2.
    target = job_for(layout="XSG", slip=0.4).target
    assert (target.metric, target.threshold) == ("test_return", pytest.approx(0.8375))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("slip", [0, 0.1])
def test_a_long_way_is_learned_within_the_default_budget(slip):
    job = (
        plan := plan_sweep("GridWorld-v0", env_kwargs={"layout": f"S{'.' * 170}G", "slip": slip})
    ).job
    last = job.run(plan.protocols[0], range(2)).test_steps[:, -1]
    assert (last >= 171).all() and (last <= job.target.threshold).all()
    assert job.target.threshold == pytest.approx(1.1 * 171 / (1 - slip), rel=0.01)


def test_a_sweep_on_a_sparse_graph_resumes_unless_an_edge_has_moved(tmp_path):
    def run(adjacency, seeds):
        arguments = {"adjacency": adjacency, "start": 0, "goal": 7}
        options = {"steps": 1000, "workers": 1, "progress": False}
        return sweep("Network-v0", [], seeds, env_kwargs=arguments, out=tmp_path, **options)

    dense = small_network().spec.kwargs["adjacency"]
    run(sparse.csr_array(dense), 1)
    (row,) = run(dense, 2).summary()
    assert row["converged_at_end"] == 2
    stored = json.loads((tmp_path / "manifest.json").read_text())["settings"]
    assert len(stored["env"]["kwargs"]["adjacency"]) < 20 and stored["target"]["threshold"] == 3.3
    dense[6] = np.roll(dense[6], -1)
    with pytest.raises(ValueError, match="adjacency"):
        run(sparse.csr_array(dense), 3)
