"""PPO in one file, in the style of CleanRL, with the three changes that `backtrack` needs.

Each is marked CHANGE, as is a fourth that adds imitation. To make them in a loop of your
own, copy those lines.
"""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import nn
from torch.distributions import Categorical

from gym_resetting import BacktrackWrapper

MAP = ["S........", "########.", ".........", ".########", "........G"]
MOVES = [(-1, 0), (0, 1), (1, 0), (0, -1)]


@dataclass
class Args:
    total_timesteps: int = 60_000  # The search's steps count too.
    seed: int = 0
    step_cost: float = 0.02
    num_envs: int = 4
    num_steps: int = 128
    minibatch_size: int = 128
    update_epochs: int = 4
    learning_rate: float = 2.5e-4  # It falls to zero as training goes.
    gamma: float = 0.99
    gae_lambda: float = 0.95
    clip_coef: float = 0.2
    ent_coef: float = 0.01
    vf_coef: float = 0.5
    max_grad_norm: float = 0.5
    # Switch a change off to see what it is for.
    backtrack: bool = True
    same_step: bool = True
    bootstrap: bool = True
    imitation_coef: float = 0.3


class Maze(gym.Env):
    """The tutorial's maze, in which each step also costs a little."""

    observation_space, action_space = gym.spaces.Discrete(45), gym.spaces.Discrete(4)

    def __init__(self, step_cost):
        self.step_cost = step_cost

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0, 0
        return 0, {}

    def step(self, action):
        row, column = self.cell[0] + MOVES[action][0], self.cell[1] + MOVES[action][1]
        if 0 <= row < 5 and 0 <= column < 9 and MAP[row][column] != "#":
            self.cell = row, column
        won = self.cell == (4, 8)
        index = 9 * self.cell[0] + self.cell[1]
        return index, won - self.step_cost, won, False, {"is_success": won}


def make_task(args):
    return gym.wrappers.FlattenObservation(gym.wrappers.TimeLimit(Maze(args.step_cost), 60))


def make_envs(args):
    def make_env():
        env = make_task(args)
        return BacktrackWrapper(env) if args.backtrack else env  # CHANGE 1: the wrapper.

    # CHANGE 2: reset within the step that ends an episode. Gymnasium's default adds a dummy step
    # from the final state to the next start, and this loop would learn from it.
    mode = AutoresetMode.SAME_STEP if args.same_step else AutoresetMode.NEXT_STEP
    return gym.vector.SyncVectorEnv([make_env] * args.num_envs, autoreset_mode=mode)


def network(inputs, outputs, last_gain):
    layers = [nn.Linear(inputs, 64), nn.Linear(64, 64), nn.Linear(64, outputs)]
    for layer, gain in zip(layers, (2**0.5, 2**0.5, last_gain), strict=True):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


class Agent(nn.Module):
    def __init__(self, inputs, actions):
        super().__init__()
        self.actor, self.critic = network(inputs, actions, 0.01), network(inputs, 1, 1.0)

    def policy(self, observations):
        return Categorical(logits=self.actor(as_tensor(observations)), validate_args=False)

    def value(self, observations):
        return self.critic(as_tensor(observations)).squeeze(-1)


def as_tensor(array):
    return torch.as_tensor(array, dtype=torch.float32)


@torch.no_grad()
def collect(args, agent, envs, observations):
    """One rollout. Returns its batch, the observations after it, and the steps that it took."""
    rows, steps = [], args.num_steps * args.num_envs
    for _ in range(args.num_steps):
        policy = agent.policy(observations)
        actions = policy.sample()
        following, rewards, terminated, truncated, info = envs.step(actions.numpy())
        steps += int(np.sum(info.get("final_info", {}).get("search_steps", 0)))
        steps += int(np.sum(info.get("search_steps", 0)))

        # CHANGE 3: a truncation is no ending, so the last step also earns the value of the state
        # that it led to. This is the change that matters most.
        for copy in np.flatnonzero(truncated & ~terminated) if args.bootstrap else ():
            final = info["final_obs"][copy] if args.same_step else following[copy]
            rewards[copy] += args.gamma * agent.value(final).item()

        done = as_tensor(terminated | truncated)
        rows.append(
            (as_tensor(observations), actions, policy.log_prob(actions), as_tensor(rewards), done)
        )
        observations = following

    seen, actions, log_probs, rewards, dones = map(torch.stack, zip(*rows, strict=True))
    values, next_value = agent.value(seen), agent.value(observations)
    advantages, advantage = torch.zeros_like(values), 0.0
    for t in reversed(range(args.num_steps)):
        discount = args.gamma * (1 - dones[t])
        error = rewards[t] + discount * next_value - values[t]
        advantages[t] = advantage = error + discount * args.gae_lambda * advantage
        next_value = values[t]
    batch = (seen, actions, log_probs, advantages, advantages + values)
    return [column.flatten(0, 1) for column in batch], observations, steps


def update(args, agent, optimizer, batch, envs):
    # CHANGE 4, which is optional: imitate the routes. Their weight fades as the agent catches up.
    routes = envs.call("demonstrations") if args.backtrack and args.imitation_coef else []
    routes = [route for route in routes if route[2] > 0]
    for _ in range(args.update_epochs):
        for rows in torch.randperm(len(batch[0])).split(args.minibatch_size):
            seen, actions, old_log_probs, advantages, returns = (column[rows] for column in batch)
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
            policy = agent.policy(seen)
            ratio = (policy.log_prob(actions) - old_log_probs).exp()
            clipped = ratio.clamp(1 - args.clip_coef, 1 + args.clip_coef)
            loss = -torch.min(ratio * advantages, clipped * advantages).mean()
            loss += args.vf_coef * 0.5 * (agent.value(seen) - returns).square().mean()
            loss -= args.ent_coef * policy.entropy().mean()
            if routes:  # CHANGE 4 again.
                shown, taken, weight = routes[torch.randint(len(routes), ())]
                drawn = torch.randint(len(taken), (args.minibatch_size,)).numpy()
                likelihood = agent.policy(shown[drawn]).log_prob(torch.as_tensor(taken[drawn]))
                loss -= args.imitation_coef * weight * likelihood.mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(agent.parameters(), args.max_grad_norm)
            optimizer.step()


def train(args):
    torch.manual_seed(args.seed)
    envs = make_envs(args)
    agent = Agent(envs.single_observation_space.shape[0], envs.single_action_space.n)
    optimizer = torch.optim.Adam(agent.parameters(), args.learning_rate, eps=1e-5)
    observations, _ = envs.reset(seed=args.seed * args.num_envs)
    total = 0
    while total < args.total_timesteps:
        optimizer.param_groups[0]["lr"] = args.learning_rate * (1 - total / args.total_timesteps)
        batch, observations, steps = collect(args, agent, envs, observations)
        update(args, agent, optimizer, batch, envs)
        total += steps
    return agent


@torch.no_grad()
def wins(args, agent, episodes=20):
    """How many test episodes the agent wins, from the env's own start and without the wrapper."""
    env, count = make_task(args), 0
    for _ in range(episodes):
        observation, won, late = env.reset()[0], False, False
        while not (won or late):
            observation, _, won, late, _ = env.step(agent.policy(observation).sample().item())
        count += won
    return count


def main(steps=60_000):
    args = Args(total_timesteps=steps)
    count = wins(args, train(args))
    print(f"{count} of 20 test episodes reached the goal")
    return count


if __name__ == "__main__":
    main()
