"""The search for envs with discrete states and actions: best first, each action tried once.

A state with a fact that the level has never shown begins a stage. Within a stage, only a state
with a new pose, or with other facts, is worth going on from.
"""

import collections
import heapq
import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.base import Search
from gym_resetting.backtrack.search.features import Fact, Label, Reading
from gym_resetting.backtrack.search.methods.graph import Graph, Node
from gym_resetting.backtrack.search.simulator import Simulator
from gym_resetting.backtrack.settings import Settings
from gym_resetting.interop.values import numbers_in

Actions = int | np.ndarray  # One, or a column of several.
_MOST_FEATURES, _MOST_WEIGHTS = 8191, 2**19
_LEAST_HELP = 0.02  # An action is only put off, since the rare one that works is what matters.


class Logistic:
    """For each action, a probability that is learned online from the features."""

    def __init__(self, shape: tuple[int, int], rate: float) -> None:
        self._weights = np.zeros(shape, np.float32)
        self._squares = np.full(shape, 0.1, np.float32)
        self._rate = rate

    def probability(self, features: np.ndarray, action: Actions) -> np.ndarray:
        return 1 / (1 + np.exp(-self._weights[action, features].sum(axis=-1).clip(-20, 20)))

    def learn(self, features: np.ndarray, action: int, outcome: bool) -> None:
        """A step of AdaGrad, which lets a rare feature learn quickly."""
        error = outcome - self.probability(features, action)
        squares = self._squares[action, features] + error**2
        self._squares[action, features] = squares
        self._weights[action, features] += self._rate * error / np.sqrt(squares)


class ActionPrior:
    """Predicts whether an action will change anything, and whether it will lead to success."""

    def __init__(self, n_actions: int, change_weight: float) -> None:
        self._change_weight = change_weight
        shape = n_actions, min(_MOST_FEATURES, _MOST_WEIGHTS // n_actions)
        self._changes, self._helps = Logistic(shape, 0.2), Logistic(shape, 0.1)
        self._tries = np.zeros(shape, np.int32)

    def features_of(self, numbers: np.ndarray) -> np.ndarray:
        """A hashed feature for each number that is not zero, and one for the bias."""
        where, slots = np.flatnonzero(numbers), self._tries.shape[1] - 1
        values = np.nan_to_num(4 * numbers[where]).clip(-1e9, 1e9).astype(np.int64)
        return np.append(1 + (where + 1021 * values) % slots, 0).astype(np.int16)

    def cost(self, features: np.ndarray, action: Actions) -> np.ndarray:
        """Low for a promising action."""
        changes = self.change_probability(features, action)
        helps = np.maximum(self._helps.probability(features, action), _LEAST_HELP)
        return -self._change_weight * np.log(changes) - np.log(helps)

    def change_probability(self, features: np.ndarray, action: Actions) -> np.ndarray:
        """How likely it is to change the state. It is high until it has met each feature often."""
        untried = 1 / (1 + self._tries[action, features].min(axis=-1))
        return np.maximum(self._changes.probability(features, action), untried)

    def note_effect(self, features: np.ndarray, action: int, changed: bool) -> None:
        self._tries[action, features] += 1
        self._changes.learn(features, action, changed)

    def note_progress(self, features: np.ndarray, action: int, nearer: bool) -> None:
        self._helps.learn(features, action, nearer)


_MOST_FACTS = 40  # Under one attribute. With more, it is a log or a score, and no progress.
_POSE_BYTES = 100


class Stages:
    """The stages of one level. `latest` is the number of the newest."""

    def __init__(self) -> None:
        self._known: set[Fact] = set()
        self._counts: collections.Counter[Label] = collections.Counter()
        self._seen: dict[Hashable, set[Hashable]] = collections.defaultdict(set)
        self._numbers = itertools.count()
        self.latest = self.size = 0

    def place(self, reading: Reading, view: Hashable, stage: int) -> tuple[int, bool]:
        """The stage of a state that was reached from `stage`, and whether it is new there."""
        facts = frozenset(fact for fact in reading.facts if self._counts[fact[0]] < _MOST_FACTS)
        if new := facts - self._known:
            if self._known:
                self._counts.update({label for label, *_ in new})
            self._known |= new
            stage = self.latest = next(self._numbers)
        seen, pose = self._seen[stage, hash(facts)], reading.pose or {view}
        is_new = not pose <= seen
        self.size += _POSE_BYTES * len(pose - seen)
        seen |= pose
        return stage, is_new


@dataclass(frozen=True, kw_only=True)
class GraphSettings(Settings):
    """The settings of `GraphSearch`. A weight is on the scale of the log of a count of visits."""

    repeat_weight: float = 4.0  # Against an action that was tried from a state with the same looks.
    goal_weight: float = 20.0  # For coming nearer to the goal of a goal dict.
    change_weight: float = 0.6  # For an action that the prior expects to change the state.
    stale_cost: float = 0.3  # A try whose cost has risen by this much is queued again.
    fruitless_rounds: int = 3  # Of trying every action again, since a step may be stochastic.
    tries_to_tell: int = 500  # After these it asks whether the states really repeat...
    most_new_views: float = 0.65  # ...which they do not if a larger share of them looked new.
    tries_before_stages: int = 200  # From then on, the latest stage gets half of the tries.
    tries_before_breadth: int = 1000  # From then on, the states nearest the start get half.
    least_change: float = 0.1  # A stage skips an action that is less likely to change the state.
    detour: float = 1.5  # Under replay, a way may grow to this many times the shortest...
    detour_extra: int = 8  # ...and this many steps, before the search goes back.
    prior_passes: int = 3  # Over a solved level, to train the action prior.
    prior_examples: int = 1500  # The most in each such pass.


_AT_ONCE = 64  # Of a state's actions are ranked. The next follow once those have been tried.
_Try = tuple[Node, State, int]


class _Look(NamedTuple):
    """What the search makes of one state."""

    features: np.ndarray
    familiarity: float
    tries: np.ndarray  # Of each action, shared by all the states that look like this one.
    stage: int


class GraphSearch(Search):
    """For discrete envs. It tries the likeliest action from the least familiar state."""

    longest_advance, needs_exact = 1, False

    def __init__(self, settings: GraphSettings | None = None) -> None:
        self.settings = GraphSettings.checked(settings)
        self._prior: Any = None

    def suits(self, simulator: Simulator) -> bool:
        return simulator.is_discrete

    def begin(self, simulator: Simulator, start: State, rng: np.random.Generator) -> None:
        super().begin(simulator, start, rng)
        self.graph = Graph(simulator, start)
        self._prior = self._prior or ActionPrior(
            len(self.graph.actions), self.settings.change_weight
        )
        self._tried = self._bytes = 0
        self._looks: dict[Node, _Look] = {}
        self._sightings: collections.Counter[Hashable] = collections.Counter()
        self._untried: list[tuple[float, int, Node, int]] = []
        self._queued: dict[
            Node, list[int]
        ] = {}  # The actions passed so far, and those in the queue.
        self._order = itertools.count(0, -1)  # The newest wins a tie.
        self._tries: dict[Hashable, np.ndarray] = {}
        # An unknown env may keep notes, such as its last action, that make one state into many.
        self._repeats = 0 if simulator.features.is_all_known else self.settings.repeat_weight
        self._first_distance = 0.0
        self._rounds = 0  # Since the last new state.
        self._taken_early: set[tuple[Node, int]] = set()
        self._by_breadth = self.graph.tries_by_breadth()
        # In a gridworld rare places lead the way, and a replay would pay for every jump.
        self._uses_breadth = not simulator.features.is_gridworld and simulator.uses_snapshots
        self._stages, self._in_stages = Stages(), list[tuple[int, int, Node, int]]()
        self._meet(self.graph.start)

    def reach(self) -> str:
        return f"{len(self.graph.nodes):,} states"

    def still_suits(self) -> bool:
        """A continuous state may repeat too, as at a wall, and so pass for a discrete one."""
        features, settings = self.simulator.features, self.settings
        is_sure = (
            self._tried != settings.tries_to_tell or features.are_whole or features.look_discrete
        )
        if is_sure or len(self._tries) <= settings.most_new_views * self._tried:
            return True
        features.are_discrete = self.simulator.is_discrete = False
        return False

    def advance(self) -> Trajectory | None:
        """Try one action. Returns the way there if that was a success."""
        choice = self._free_try() or self._staged() or self._nearest() or self._most_promising()
        if choice is None:
            self.is_exhausted = True
            return None
        node, origin, action = choice
        self._looks[node].tries[action] += 1
        self._tried += 1
        size = self.graph.size
        successor = self.graph.try_action(node, action, origin)
        if node in self.graph.wins:
            self._learn_from_success(node, action)
            return self.simulator.trajectory(self.start, self.graph.stops())
        if successor is not None and successor not in self._looks:
            self._meet(successor, self._looks[node].stage, self.simulator.features.goal_distance())
        elif self.graph.size > size and self.simulator.features.has_own_clock:
            self._rounds = 0  # A state now has more time left, which may be enough.
        self._count_bytes()
        self._prior.note_effect(self._looks[node].features, action, successor is not node)
        return None

    def adopt(self, state: State) -> bool:
        if is_new := state.identity not in self.graph.nodes:
            self._meet(self.graph.add(state))
        return is_new

    def promising_state(self) -> State:
        return self._untried[0][2].state if self._untried else self.start

    def _meet(self, node: Node, stage: int = 0, to_goal: float | None = None) -> None:
        """Judge how familiar the present state is, which is new, and queue its actions."""
        observation = node.state.observation
        if node.state.has_drawn_since(self.start):
            self._repeats = self.settings.repeat_weight
        numbers = numbers_in(observation)
        view = self.simulator.cell(observation) or hash(numbers.tobytes())
        facets: list[Hashable] = [view]  # Ever coarser names for the state.
        if (situation := node.situation) is not None:
            facets += [situation.pose[:2], (*situation.pose, situation.at_hand[0])]
        familiarity = sum(math.log1p(self._sightings[facet]) for facet in facets)
        self._sightings.update(facets)
        if (tries := self._tries.get(tuple(facets))) is None:
            tries = self._tries[tuple(facets)] = np.zeros(len(self.graph.actions))
            self._bytes += tries.nbytes
        if to_goal is not None:
            self._first_distance = self._first_distance or to_goal or 1.0
            familiarity += self.settings.goal_weight * (to_goal / self._first_distance - 1)
        features, is_news = self.simulator.features, False
        if self._uses_breadth and (reading := features.reading(node.state)):
            stage, is_news = self._stages.place(reading, view, stage)
        look = self._looks[node] = _Look(
            self._prior.features_of(numbers), familiarity, tries, stage
        )
        for action in self._batch(node, 0) if is_news else ():
            heapq.heappush(self._in_stages, (-stage, next(self._order), node, action))
        self._bytes += look.features.nbytes
        self._rounds = 0
        self._enqueue(node)
        self._count_bytes()

    def _count_bytes(self) -> None:
        self.size = self.graph.size + self._bytes + self._stages.size

    def _cost(self, node: Node, action: Actions, is_present: bool = False) -> np.ndarray:
        """The priority of a try. The lowest comes first."""
        features, familiarity, tries, _ = self._looks[node]
        steps_back = 0 if is_present else self.simulator.restore_cost(node.state)
        cost = familiarity + math.log1p(steps_back) + self._prior.cost(features, action)
        return cost + self._repeats * np.log1p(tries[action].squeeze()) if self._repeats else cost

    def _batch(self, node: Node, passed: int) -> list[int]:
        """The next allowed actions. Of many, each state begins with others."""
        allowed = self.graph.allowed(node)
        first = node.number * _AT_ONCE if len(allowed) > _AT_ONCE else 0
        places = range(passed, min(passed + _AT_ONCE, len(allowed)))
        return [allowed[(first + at) % len(allowed)] for at in places]

    def _enqueue(self, node: Node, passed: int = 0) -> None:
        actions = self._batch(node, passed)
        self._queued[node] = [passed + len(actions), len(actions)]
        costs = self._cost(node, np.array(actions, int)[:, None]).tolist()
        for cost, action in zip(costs, actions, strict=True):
            heapq.heappush(self._untried, (cost, next(self._order), node, action))

    def _dequeue(self, node: Node) -> None:
        counts = self._queued[node]
        counts[1] -= 1
        if not counts[1] and counts[0] % _AT_ONCE == 0:
            self._enqueue(node, counts[0])

    def _free_try(self) -> _Try | None:
        """A try from the present state, if going back costs steps and no other is better."""
        if self.graph.arrival is None:
            return None
        (node, state), cost = self.graph.arrival, self.simulator.restore_cost
        longest = self.settings.detour * node.state.depth + self.settings.detour_extra
        if not 0 < cost(state) <= longest:
            return None
        if not (untried := [a for a in self._batch(node, 0) if a not in node.edges]):
            return None
        costs = self._cost(node, np.array(untried)[:, None], is_present=True)
        action = untried[int(costs.argmin())]
        if self._untried and costs.min() > self._untried[0][0]:
            return None
        self._taken_early.add((node, action))
        return node, state, action

    def _staged(self) -> _Try | None:
        """A try from the latest stage that has something new, on half of the turns."""
        is_due = self._tried >= self.settings.tries_before_stages and self._tried % 4 >= 2
        if not (is_due and self._stages.latest):
            return None
        while self._in_stages:
            *_, node, action = heapq.heappop(self._in_stages)
            probability = self._prior.change_probability(self._looks[node].features, action)
            if action not in node.edges and probability > self.settings.least_change:
                self._taken_early.add((node, action))
                return node, node.state, action
        return None

    def _nearest(self) -> _Try | None:
        """A breadth-first try, on every other turn of a search that takes long.

        Where mistakes are for good, as in Sokoban, the promising tries get lost among them.
        """
        is_due = self._tried >= self.settings.tries_before_breadth and self._tried % 2 == 0
        if not (is_due and self._uses_breadth):
            return None
        if (choice := next(self._by_breadth, None)) is None:
            return None
        node, action = choice
        if action not in node.edges:
            self._taken_early.add(choice)
        return node, node.state, action

    def _most_promising(self) -> _Try | None:
        """The queued try with the lowest cost as of now."""
        while self._untried or self._another_round():
            old, order, node, action = heapq.heappop(self._untried)
            if (node, action) in self._taken_early:
                self._taken_early.remove((node, action))
                self._dequeue(node)
            elif (cost := float(self._cost(node, action))) <= old + self.settings.stale_cost:
                self._dequeue(node)
                return node, node.state, action
            else:
                heapq.heappush(self._untried, (cost, order, node, action))
        return None

    def _another_round(self) -> bool:
        """Queue every action again, and say whether there is anything to try."""
        self._rounds += 1
        # A replay meets the same noise each time, so a second try would show nothing.
        if self._rounds <= self.settings.fruitless_rounds and self.simulator.uses_snapshots:
            for node in self.graph.nodes.values():
                self._enqueue(node)
        return bool(self._untried)

    def _learn_from_success(self, last: Node, winning_action: int) -> None:
        """Train the action prior on which tries led nearer to the success."""
        remaining = self.graph.distances()
        examples = [(self._looks[last].features, winning_action, True)] + [
            (
                self._looks[node].features,
                action,
                successor is not None and remaining.get(successor, math.inf) < distance,
            )
            for node, distance in remaining.items()
            for action, successor in node.edges.items()
        ]
        for _ in range(self.settings.prior_passes):
            for index in self.rng.permutation(len(examples))[: self.settings.prior_examples]:
                self._prior.note_progress(*examples[index])
