"""A look at the compiled engine's Q-table, which a sweep does not keep."""

from unittest import mock

from gym_resetting import parse_protocol
from gym_resetting.learners import q_engine
from gym_resetting.learners.kernels import Compiled


def compiled(protocol, n_states=None):
    protocol = parse_protocol(protocol)
    return Compiled(protocol if n_states is None else protocol.on_states(n_states))


def last_table(engine, protocol, seed):
    """One replicate's values at its last checkpoint."""
    with mock.patch.object(q_engine, "_replicate", wraps=q_engine._replicate) as replicate:
        engine.run(protocol, [seed])
    task, agent, *_ = replicate.call_args.args
    return agent.q.reshape(int(task.n_states), -1)
