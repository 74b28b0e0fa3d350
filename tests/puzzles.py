"""Small puzzles, written as a user might, and the true length of their shortest solutions."""

import collections
import copy

import gymnasium as gym
import numpy as np

MOVES = ((-1, 0), (0, 1), (1, 0), (0, -1))


class Puzzle(gym.Env):
    """A subclass gives `first_state`, `moved`, `is_solved` and `look`. It counts its own time."""

    max_steps = 120

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = self.first_state(), 0
        return self.look(), {}

    def step(self, action):
        self.state, self.steps = self.moved(self.state, int(action)), self.steps + 1
        won = self.is_solved(self.state)
        return self.look(), float(won), won, self.steps >= self.max_steps and not won, {}

    def optimum(self):
        depths, queue = {self.state: 0}, collections.deque([self.state])
        while not self.is_solved(state := queue.popleft()):
            for action in range(self.action_space.n):
                if (following := self.moved(state, action)) not in depths:
                    depths[following] = depths[state] + 1
                    queue.append(following)
        return depths[state]


class Sokoban(Puzzle):
    """Each level is made by pulling the boxes off their targets, so it has a solution."""

    action_space = gym.spaces.Discrete(4)

    def __init__(self, size=6, boxes=2):
        self.size, self.boxes = size, boxes
        self.observation_space = gym.spaces.Box(0, 1, (4, size, size), np.int8)

    def first_state(self):
        rng, boxes, self.targets = self.np_random, set(), frozenset()
        while not boxes or boxes & self.targets:
            cells = [divmod(int(at), self.size) for at in rng.permutation(self.size**2)]
            self.floor = frozenset(cells[: -self.size])
            at, self.targets = cells[0], frozenset(cells[1 : 1 + self.boxes])
            boxes = set(self.targets)
            for down, right in (MOVES[move] for move in rng.integers(4, size=300)):
                ahead, behind = (at[0] + down, at[1] + right), (at[0] - down, at[1] - right)
                if ahead in self.floor and ahead not in boxes:
                    boxes = boxes - {behind} | {at} if behind in boxes else boxes
                    at = ahead
        return at, frozenset(boxes)

    def moved(self, state, action):
        ((row, column), boxes), (down, right) = state, MOVES[action]
        ahead, beyond = (row + down, column + right), (row + 2 * down, column + 2 * right)
        if ahead not in boxes:
            return (ahead, boxes) if ahead in self.floor else state
        is_free = beyond in self.floor and beyond not in boxes
        return (ahead, boxes - {ahead} | {beyond}) if is_free else state

    def is_solved(self, state):
        return state[1] == self.targets

    def look(self):
        planes = np.zeros(self.observation_space.shape, np.int8)
        layers = (self.floor, self.targets, self.state[1], [self.state[0]])
        for plane, cells in zip(planes, layers, strict=True):
            plane[tuple(zip(*cells, strict=True))] = 1
        return planes


class Hanoi(Puzzle):
    action_space, max_steps = gym.spaces.Discrete(6), 400
    PAIRS = ((0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1))

    def __init__(self, discs=6):
        self.observation_space = gym.spaces.MultiDiscrete([3] * discs)

    def first_state(self):
        return (*self.np_random.integers(3, size=len(self.observation_space) - 1).tolist(), 0)

    def moved(self, state, action):
        source, target = self.PAIRS[action]
        if source not in state or target in state[: (disc := state.index(source))]:
            return state
        return (*state[:disc], target, *state[disc + 1 :])

    def is_solved(self, state):
        return set(state) == {2}

    def look(self):
        return np.array(self.state)


class SlidingTiles(Puzzle):
    """Two rows of four."""

    action_space, observation_space = gym.spaces.Discrete(4), gym.spaces.MultiDiscrete([8] * 8)
    max_steps = 300

    def first_state(self):
        state = tuple(range(8))
        for action in self.np_random.integers(4, size=500):
            state = self.moved(state, action)
        return state

    def moved(self, state, action):
        gap, tiles = state.index(0), list(state)
        row, column = gap // 4 + MOVES[action][0], gap % 4 + MOVES[action][1]
        if 0 <= row < 2 and 0 <= column < 4:
            tiles[gap], tiles[4 * row + column] = tiles[4 * row + column], 0
        return tuple(tiles)

    def is_solved(self, state):
        return state == tuple(range(8))

    def look(self):
        return np.array(self.state)


def optimum(env, seed):
    """By a whole breadth-first search, which shares no code with the package."""
    base = env.unwrapped
    base.reset(seed=seed)
    if isinstance(base, Puzzle):
        return base.optimum()
    return _toy_text_optimum(base) if hasattr(base, "P") else _minigrid_optimum(base)


def _toy_text_optimum(env):
    best = max(
        o[2]
        for state in range(env.observation_space.n)
        for a in env.P[state].values()
        for o in a
        if o[3]
    )
    layer, seen, depth = {int(env.s)}, set(), 1
    while True:
        outcomes = [o for state in layer for each in env.P[state].values() for o in each]
        if any(ends and reward == best for _, _, reward, ends in outcomes):
            return depth
        seen |= layer
        layer, depth = {int(o[1]) for o in outcomes if not o[3]} - seen, depth + 1


def _minigrid_optimum(env):
    env.gen_obs = lambda: None  # The view would be most of the cost.
    layer, seen, depth = [(tuple(env.agent_pos), env.agent_dir, None, env.grid.grid)], set(), 1
    movable = [at for at, thing in enumerate(env.grid.grid) if not thing or thing.type != "wall"]
    while layer:
        following = []
        for (position, direction, carried, cells), action in (
            (s, a) for s in layer for a in range(6)
        ):
            env.agent_pos, env.agent_dir, env.carrying = position, direction, carried
            env.grid.grid, env.step_count = list(cells), 0
            if (ahead := env.grid.get(*env.front_pos)) and ahead.type == "door":
                env.grid.set(*env.front_pos, copy.copy(ahead))
            _, reward, terminated, *_ = env.step(action)
            if reward > 0:
                del env.gen_obs
                return depth
            things = (env.carrying, *(env.grid.grid[at] for at in movable))
            pose = tuple(map(int, env.agent_pos)), env.agent_dir
            key = pose, tuple(thing and thing.encode() for thing in things)
            if not terminated and key not in seen:
                seen.add(key)
                following.append((*pose, env.carrying, env.grid.grid))
        layer, depth = following, depth + 1
    raise ValueError("no way: the task may watch a door of its own, and doors are copied here")


class Storerooms(gym.Env):
    """Rooms in a row, each with a key to the next and crates that are of no use.

    Actions 0 to 3 move, and 4 takes or leaves what is underfoot. The agent sees the whole floor.
    """

    FLOOR, WALL, DOOR, KEY, CRATE = range(5)

    def __init__(self, rooms=4, size=5, crates=3):
        self.rooms, self.size, self.crates = rooms, size, crates
        cells = (size + 2) * (rooms * (size + 1) + 2)
        self.action_space = gym.spaces.Discrete(5)
        self.observation_space = gym.spaces.Box(0, cells, (cells + 3,), np.int64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        size, rng = self.size, self.np_random
        self.floor = np.full((size + 2, self.rooms * (size + 1) + 2), self.WALL)
        for left in range(1, self.rooms * (size + 1), size + 1):
            things = [self.KEY] + [self.CRATE] * self.crates
            room = rng.permutation(things + [self.FLOOR] * (size**2 - len(things)))
            self.floor[1:-1, left : left + size] = room.reshape(size, size)
            self.floor[1 + rng.integers(size), left + size] = self.DOOR
        self.at, self.held = (1, 1), self.FLOOR
        return self._look(), {}

    def step(self, action):
        if action == 4:
            self.held, self.floor[self.at] = int(self.floor[self.at]), self.held
        else:
            down, right = ((-1, 0), (0, 1), (1, 0), (0, -1))[action]
            ahead = self.at[0] + down, self.at[1] + right
            if self.floor[ahead] == self.DOOR and self.held == self.KEY:
                self.floor[ahead] = self.held = self.FLOOR
            if self.floor[ahead] not in (self.WALL, self.DOOR):
                self.at = ahead
        won = self.at[1] == self.floor.shape[1] - 2
        return self._look(), float(won), won, False, {}

    def _look(self):
        return np.array([*self.at, self.held, *self.floor.ravel()])
