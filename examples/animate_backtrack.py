"""Draws `backtrack` at work in one level: its search, and then PPO's restarts along the route."""

import gymnasium as gym
import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure
from minigrid.wrappers import ImgObsWrapper, OneHotPartialObsWrapper
from stable_baselines3 import PPO

from gym_resetting import BacktrackWrapper


class Trail(gym.Wrapper):
    """Notes where each step leads. It saves no state, so a restore does not rewind its notes."""

    def __init__(self, env):
        super().__init__(env)
        self.moves = []

    def save_state(self):
        return None

    def load_state(self, state):
        pass

    def step(self, action):
        before, result = tuple(self.unwrapped.agent_pos), self.env.step(action)
        self.moves.append((before, tuple(self.unwrapped.agent_pos)))
        return result


class Story(gym.Wrapper):
    """Keeps the first search, and the learner's restarts in that level, but no failed drill."""

    def __init__(self, env, trail):
        super().__init__(env)
        self.trail, self.search, self.segments, self.current = trail, [], [], []
        self.picture, self.first_layout, self.is_in_first_level = None, None, False

    def reset(self, **kwargs):
        observation, info = self.env.reset(**kwargs)
        grid = self.unwrapped.grid
        layout = [thing and thing.type for thing in grid.grid]
        if self.picture is None and not info["from_start"]:
            self.picture, self.first_layout = grid.render(32, agent_pos=(-1, -1)), layout
        self.is_in_first_level, self.current = layout == self.first_layout, []
        return observation, info

    def step(self, action):
        self.trail.moves.clear()
        result = _, reward, terminated, truncated, info = self.env.step(action)
        if self.is_in_first_level:
            self.current.append(self.trail.moves[0])
            if terminated or (truncated and len(self.current) > 2):
                self.segments.append((self.current, reward > 0))
        elif self.picture is None and truncated and info["search_steps"]:
            self.search = [after for _, after in self.trail.moves[1:]]
        return result


def main(steps=30_000, path="backtrack.gif", frames=25):
    trail = Trail(gym.make("MiniGrid-MultiRoom-N4-S5-v1"))
    encoded = gym.wrappers.FlattenObservation(ImgObsWrapper(OneHotPartialObsWrapper(trail)))
    story = Story(BacktrackWrapper(encoded), trail)
    settings = {"n_steps": 256, "batch_size": 64, "n_epochs": 4, "learning_rate": 1e-3}
    PPO("MlpPolicy", story, ent_coef=0.01, seed=0, **settings).learn(steps)

    figure = Figure((4, 4.3), layout="constrained")
    ax, cells = figure.add_subplot(), np.array(story.search)
    searched = np.linspace(1, len(cells), frames).astype(int)
    shown = np.unique(np.linspace(0, len(story.segments) - 1, 2 * frames).astype(int))

    def draw(frame):
        ax.clear()
        ax.imshow(story.picture, extent=(-0.5, 24.5, 24.5, -0.5))
        ax.set(xlim=(cells[:, 0].min() - 2, cells[:, 0].max() + 2))
        ax.set(ylim=(cells[:, 1].max() + 2, cells[:, 1].min() - 2), xticks=[], yticks=[])
        ax.plot(*cells[0], "w*", ms=12, zorder=3)
        if frame < frames:
            ax.plot(*cells[: searched[frame]].T, "s", color="#56B4E9", ms=8, alpha=0.25)
            ax.set_title(f"Search from the star: step {searched[frame]:,}")
            return
        index = shown[min(frame - frames, len(shown) - 1)]
        moves, won = story.segments[index]
        walk = np.array([moves[0][0], *(after for _, after in moves)])
        ax.plot(*walk.T, color="#E69F00", lw=2.5)
        ax.plot(*walk[0], "o", color="#E69F00", mec="white", ms=9, zorder=4)
        ax.set_title(f"Restart {index + 1}: PPO {'succeeds' if won else 'fails'}")

    FuncAnimation(figure, draw, frames + len(shown) + 6).save(path, PillowWriter(fps=5), dpi=90)
    return story


if __name__ == "__main__":
    main()
