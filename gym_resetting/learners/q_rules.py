"""How the tabular learner acts and learns. Every loop over an env or a model calls these.

Tables are flat, and indexed by the pair `state * n_actions + action`. An illegal action has the
value minus infinity. A successor of `n_states` or more is an ending.

Numba leaves out the code under `if x is not None` when the argument `x` is None. So `memory` and
`policy` are arguments of their own, and one-step Q-learning pays nothing for the other rules.
"""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from gym_resetting._jit import helper, jit
from gym_resetting.learners.kernels import LOW_HALF, STRIDE, below, scramble
from gym_resetting.learners.q_settings import LEAST_TRACE, REPLAY_SIZE, RULES, QSettings

NO_ACTION: Any = -1
_Q, _SARSA, _EXPECTED_SARSA, _DOUBLE_Q = range(len(RULES))
_MAX_UNROLLED_ACTIONS = 8
_LOWEST, _GREEDY = -sys.float_info.max, np.uint64(0)

_RUN = np.dtype(
    [
        *((name, "f8") for name in ("learning_rate", "gamma", "trace_decay")),
        *((name, "f8") for name in ("epsilon_first", "epsilon_final", "epsilon_steps", "epsilon")),
        ("explore_below", "u8"),  # Epsilon, as a bound on 32 random bits.
        *((name, "u8") for name in ("n_states", "stream")),
        *((name, "i8") for name in ("rule", "replay_steps", "step")),
        ("next_action", "i8"),  # SARSA's.
        ("remembered", "i8"),  # The traces that are alive, or all transitions so far.
    ]
)
# A transition with its reward, or the trace of a state and an action.
ENTRY = np.dtype([("state", "u8"), ("action", "u8"), ("successor", "u8"), ("value", "f8")])


class Actions(NamedTuple):
    """How many actions there are, and which of them a mask allows."""

    # Their number, and then if they are few a zero for each. Numba compiles for each length of a
    # tuple, so loops over those are unrolled.
    count: tuple[int, ...]  # type: ignore[assignment]
    allowed: np.ndarray | None  # By pair, as each state's latest mask had it. A table has no masks.
    degrees: Any = None  # A network's. Without them a hub would slow every step.


class Memory(NamedTuple):
    """What a learner keeps besides one table."""

    tables: np.ndarray  # Double Q's two. The agent's table is their mean.
    entries: np.ndarray  # The traces, or the latest transitions.


class Agent(NamedTuple):
    """A learner, in the form that compiled code reads and writes."""

    q: np.ndarray
    run: np.ndarray  # One record, of the settings and of all that changes from step to step.
    actions: Actions
    memory: Memory | None  # None for one-step Q-learning with a constant epsilon.


def new_agent(settings: QSettings, n_states: int, n_actions: int, degrees: Any = None) -> Agent:
    pairs, value, run = n_states * n_actions, settings.initial_value, np.zeros(1, _RUN)
    run["n_states"], run["next_action"] = n_states, NO_ACTION
    configure(run, settings)
    entries = settings.most_entries(pairs)
    tables = np.full((2, pairs if settings.rule == "double_q" else 0), value)
    memory = Memory(tables, np.zeros(entries, ENTRY))
    is_simple = settings.rule == "q" and not entries and settings.epsilon_steps is None
    is_unrolled = n_actions <= _MAX_UNROLLED_ACTIONS and degrees is None
    actions = Actions((n_actions, *[0] * n_actions * is_unrolled), None, degrees)
    return Agent(np.full(pairs, value), run, actions, None if is_simple else memory)


def configure(run: np.ndarray, settings: QSettings) -> None:
    for name in ("learning_rate", "gamma", "trace_decay", "replay_steps"):
        run[name] = getattr(settings, name)
    run["rule"], run["epsilon_first"] = RULES.index(settings.rule), settings.epsilon
    run["epsilon_final"] = settings.epsilon_final if settings.epsilon_steps else settings.epsilon
    run["epsilon_steps"] = settings.epsilon_steps or 1
    set_epsilon.py_func(run[0])


def skip_to(agent: Agent, step: int) -> float:
    """Say how many steps have been taken, and return epsilon then."""
    run = agent.run[0]
    run["step"] = step
    set_epsilon.py_func(run)
    return float(run["epsilon"])


@helper()
def set_epsilon(run: Any) -> None:
    left = max(0.0, 1 - run["step"] / run["epsilon_steps"])
    run["epsilon"] = run["epsilon_final"] + left * (run["epsilon_first"] - run["epsilon_final"])
    run["explore_below"] = np.rint(run["epsilon"] * 2.0**32)


@helper()
def action_count(actions: Actions) -> np.uint64:
    return np.uint64(len(actions.count) - 1 or actions.count[0])


@helper()
def in_use(actions: Actions, degrees: Any, row: np.uint64) -> np.uint64:
    """How many of a state's first actions may be legal."""
    if degrees is None:
        return action_count(actions)
    return np.uint64(degrees[row // action_count(actions)])


@helper()
def random_bits(run: Any) -> np.uint64:
    run.stream += STRIDE
    return scramble(run.stream)


@helper()
def _value(q: np.ndarray, allowed: Any, pair: np.uint64) -> float:
    if allowed is None:
        return q[pair]
    return q[pair] if allowed[pair] else -math.inf


@helper()
def best_value(q: np.ndarray, row: np.uint64, actions: Actions) -> float:
    """The largest of a state's values, which begin at `row`."""
    best = _value(q, actions.allowed, row)
    for action in range(np.uint64(1), in_use(actions, actions.degrees, row)):
        value = _value(q, actions.allowed, row + action)
        best = best if best > value else value  # One instruction, where `max` minds NaN.
    return best


@helper()
def choose(
    q: np.ndarray, row: np.uint64, actions: Actions, bits: np.uint64, explore_below: np.uint64
) -> np.uint64:
    """A legal epsilon-greedy action, with ties broken uniformly."""
    # On the two common paths the processor predicts the branch, and need not wait for the values.
    n_actions, allowed = action_count(actions), actions.allowed
    used = in_use(actions, actions.degrees, row)
    if explore_below > LOW_HALF:
        drawn = below(bits, n_actions)
        if drawn < used and _value(q, allowed, row + drawn) >= _LOWEST:
            return drawn
        bits = scramble(bits)
    best, lowest = best_value(q, row, actions), math.inf
    for action in range(used):
        value = _value(q, allowed, row + action)
        lowest = lowest if lowest < value else value
    if lowest == best and best >= _LOWEST and used == n_actions:
        return below(bits, n_actions)

    least = _LOWEST if (bits & LOW_HALF) < explore_below else max(best, _LOWEST)
    count = chosen = np.uint64(0)
    for action in range(used):
        count += np.uint64(_value(q, allowed, row + action) >= least)
    if count == 0:
        raise ValueError(
            "no action is legal in a state, or its values are NaN; check the env's action mask or "
            "its table P, and that its rewards are finite"
        )
    rank, count = below(bits, count), np.uint64(0)
    for action in range(used):  # Without branches, which would be unpredictable.
        count += np.uint64(_value(q, allowed, row + action) >= least)
        chosen += np.uint64(count <= rank)
    return chosen


@helper()
def act(agent: Agent, memory: Any, state: np.uint64) -> np.uint64:
    """The action that training takes next."""
    q, run, actions = agent.q, agent.run[0], agent.actions
    row = state * action_count(actions)
    if memory is not None:
        drawn, run.next_action = run.next_action, NO_ACTION
        if drawn != NO_ACTION and _value(q, actions.allowed, row + np.uint64(drawn)) >= _LOWEST:
            return np.uint64(drawn)
    action = choose(q, row, actions, random_bits(run), run.explore_below)
    if memory is not None:  # noqa: SIM102
        if run.trace_decay and run.rule == _Q and q[row + action] != best_value(q, row, actions):
            run.remembered = 0  # Watkins: the path no longer follows the greedy policy.
    return action


@helper()
def end_segment(run: Any) -> None:
    """After a reset or an ending, what comes next does not follow from what came before."""
    run["next_action"] = NO_ACTION
    if run["trace_decay"]:
        run["remembered"] = 0


@helper()
def learn(agent: Agent, memory: Any, policy: Any, step: tuple[Any, Any, Any, float]) -> None:
    """Learn from a state, an action, their true successor and the reward."""
    if memory is None:
        _update(agent, memory, policy, step)
        return
    run = agent.run[0]
    run.step += 1
    set_epsilon(run)
    if run.replay_steps:
        entry = memory.entries[run.remembered % REPLAY_SIZE]
        entry.state, entry.action, entry.successor, entry.value = step
        run.remembered += 1
    next_action = NO_ACTION
    for replayed in range(run.replay_steps + 1):
        if replayed:
            entry = memory.entries[below(random_bits(run), min(run.remembered, REPLAY_SIZE))]
            step = entry.state, entry.action, entry.successor, entry.value
        drawn = _update(agent, memory, policy, step)
        next_action = next_action if replayed else drawn
    run.next_action = next_action


@helper()
def _update(agent: Agent, memory: Any, policy: Any, step: tuple[Any, Any, Any, float]) -> int:
    """One temporal-difference update. It returns the action that SARSA drew at the successor."""
    q, run, n_actions = agent.q, agent.run[0], action_count(agent.actions)
    state, action, successor, reward = step
    pair, row, drawn = state * n_actions + action, successor * n_actions, NO_ACTION
    future = best_value(q, row, agent.actions) if successor < run.n_states else -math.inf
    goes_on = future > -math.inf  # Where nothing is legal, nothing follows.
    future = future if goes_on else 0.0

    if memory is not None:
        if q[pair] == -math.inf:  # A replayed action that a mask now forbids.
            return drawn
        if run.rule == _DOUBLE_Q:
            value = _double_q(agent, memory.tables, pair, row, reward, goes_on)
            _store(agent, policy, state, pair, value)
            return drawn
        if goes_on and run.rule == _SARSA:
            drawn = np.int64(choose(q, row, agent.actions, random_bits(run), run.explore_below))
            future = q[row + np.uint64(drawn)]
        elif goes_on and run.rule == _EXPECTED_SARSA:
            future = run.epsilon * _mean_value(q, row, agent.actions) + (1 - run.epsilon) * future

    change = run.learning_rate * (reward + run.gamma * future - q[pair])
    if memory is not None:  # noqa: SIM102
        if run.trace_decay:
            _follow_traces(agent, memory.entries, policy, state, action, change)
            return drawn
    _store(agent, policy, state, pair, q[pair] + change)
    return drawn


@helper()
def _mean_value(q: np.ndarray, row: np.uint64, actions: Actions) -> float:
    total = count = 0.0
    for action in range(in_use(actions, actions.degrees, row)):
        if _value(q, actions.allowed, row + action) > -math.inf:
            total, count = total + q[row + action], count + 1
    return total / count


@helper()
def _double_q(
    agent: Agent, tables: np.ndarray, pair: np.uint64, row: np.uint64, reward: float, goes_on: bool
) -> float:
    """Update one table, whose best action the other one judges. It returns the pair's new mean."""
    q, run = agent.q, agent.run[0]
    which, future = below(random_bits(run), np.uint64(2)), 0.0
    own, other = tables[which], tables[np.uint64(1) - which]
    _follow_edit(q, tables, pair)
    if goes_on:
        for action in range(in_use(agent.actions, agent.actions.degrees, row)):
            _follow_edit(q, tables, row + action)
        future = other[row + choose(own, row, agent.actions, random_bits(run), _GREEDY)]
    own[pair] += run.learning_rate * (reward + run.gamma * future - own[pair])
    return 0.5 * (tables[0, pair] + tables[1, pair])


@helper()
def _follow_edit(q: np.ndarray, tables: np.ndarray, pair: np.uint64) -> None:
    """A value that the user or a mask has written into the mean replaces both estimates."""
    if q[pair] != 0.5 * (tables[0, pair] + tables[1, pair]):
        tables[0, pair] = tables[1, pair] = q[pair]


@helper()
def _follow_traces(
    agent: Agent, traces: np.ndarray, policy: Any, state: Any, action: Any, change: float
) -> None:
    """Set this pair's trace to 1, change each value in proportion to its trace, and fade all."""
    run, n_actions, kept = agent.run[0], action_count(agent.actions), 0
    fading = run.gamma * run.trace_decay
    for index in range(run.remembered + 1):
        if index == run.remembered:
            at, taken, trace = state, action, 1.0
        else:
            at, taken, trace = traces[index].state, traces[index].action, traces[index].value
            if at == state and taken == action:
                continue
        pair = at * n_actions + taken
        _store(agent, policy, at, pair, agent.q[pair] + change * trace)
        if trace * fading >= LEAST_TRACE:
            traces[kept].state, traces[kept].action, traces[kept].value = at, taken, trace * fading
            kept += 1
    run.remembered = kept


@helper()
def _store(agent: Agent, policy: Any, state: np.uint64, pair: np.uint64, value: float) -> None:
    """Write a value, and keep a sweep's `Policy` informed."""
    q, n_actions = agent.q, action_count(agent.actions)
    if value != q[pair]:
        q[pair] = value
        if policy is not None:
            policy.ties[state] = 0
            distance = policy.distance[state]
            if distance < policy.front[0] and best_value(q, state * n_actions, agent.actions) != 0:
                policy.front[0], policy.front[1] = distance, state


@jit(_nrt=False)
def learn_and_act(
    agent: Agent, state: int, action: int, successor: int, reward: float, follows: bool, at: int
) -> Any:
    """For a loop in Python: learn from a step, if there is one, and then act in the state `at`.

    `follows` is False if a reset or an ending came after the step. If `at` is -1, it only learns.
    """
    if action != NO_ACTION:
        step = np.uint64(state), np.uint64(action), np.uint64(successor), reward
        learn(agent, agent.memory, None, step)
    if not follows:
        end_segment(agent.run[0])
    return np.int64(act(agent, agent.memory, np.uint64(at))) if at >= 0 else NO_ACTION


@jit(_nrt=False)
def note_mask(
    q: np.ndarray, allowed: np.ndarray, state: int, mask: np.ndarray, initial: float, spared: int
) -> bool:
    """Keep to this mask in a state until it shows another, and return whether it allows anything.

    An illegal action's value becomes minus infinity only if nothing is lost, since a mask may
    change. The pair `spared` is about to be updated.
    """
    allows_any = False
    for action, is_legal in enumerate(mask):
        pair, allows_any = state * len(mask) + action, allows_any or is_legal
        allowed[pair] = is_legal
        if is_legal and q[pair] == -math.inf:
            q[pair] = initial
        elif not is_legal and q[pair] == initial and pair != spared:
            q[pair] = -math.inf
    return allows_any


@jit(_nrt=False)
def choose_in(values: np.ndarray, epsilon: float, stream: np.ndarray) -> int:
    """For a loop in Python: an action for one row of values, from a stream of one integer."""
    stream[0] += STRIDE
    bits, explore_below = scramble(stream[0]), np.uint64(epsilon * 2.0**32)
    return choose(values, np.uint64(0), Actions((len(values),), None, None), bits, explore_below)
