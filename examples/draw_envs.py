"""Draws a frame of each of the paper's envs into envs.png, with a legend."""

import gymnasium as gym
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import gym_resetting  # noqa: F401 (it registers the envs)

STATES = {
    "GridWorld-v0": (25, 50),
    "WindyCliff-v0": (127, 140),
    "MountainCarExtended-v0": (-0.8, 0),
}
LEGEND = {"agent": "black", "start": "#56B4E9", "goal": "#009E73", "cliff": "#D55E00"}


def main():
    figure = Figure((11, 3.3), layout="constrained")
    axes = figure.subplots(1, 3, width_ratios=[1, 2, 1.5])
    for ax, (name, state) in zip(axes, STATES.items(), strict=True):
        env = gym.make(name, render_mode="rgb_array")
        env.reset(options={"state": state})
        ax.imshow(env.render())
        ax.set(title=name, xticks=[], yticks=[])
    axes[1].spines["bottom"].set_visible(False)  # It would hide the cliff.
    keys = [Patch(color=colour, label=name) for name, colour in LEGEND.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.savefig("envs.png", dpi=110)


if __name__ == "__main__":
    main()
