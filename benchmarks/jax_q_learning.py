"""The GridWorld job in JAX: jitted, and vmapped over seeds.

It takes every advantage that the job offers. Moves are arithmetic, random numbers are drawn in
bulk, and since epsilon is 1 a stretch of the path is worked out before the table is touched.
"""

import functools

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)

SIZE, START, GOAL = 120, 50 * 120 + 50, 70 * 120 + 70
ALPHA, GAMMA, EVAL_EVERY, HORIZON = 1e-4, 0.99, 1000, 5000


def move(state, action):
    row = jnp.clip(state // SIZE + (action == 2) - (action == 0).astype(jnp.int32), 0, SIZE - 1)
    column = jnp.clip(state % SIZE + (action == 1) - (action == 3).astype(jnp.int32), 0, SIZE - 1)
    return row * SIZE + column


def train(q, state, key, rate):
    def walk(state, draws):
        successor = move(state, draws[0])
        return jnp.where((successor == GOAL) | draws[1], START, successor), (state, successor)

    def update(q, step):
        state, action, successor = step
        old = q[state, action]  # The goal's row stays zero, so termination needs no test.
        change = ALPHA * ((successor == GOAL) + GAMMA * q[successor].max() - old)
        return q.at[state, action].add(change, mode="promise_in_bounds"), None

    bits = jax.random.bits(key, (EVAL_EVERY,), jnp.uint32)
    actions, resets = (bits & 3).astype(jnp.int32), (bits >> 2) < rate * 2**30
    state, (states, successors) = jax.lax.scan(walk, state, (actions, resets))
    return jax.lax.scan(update, q, (states, actions, successors))[0], state


def test(q, key):
    def step(carry):
        state, steps = carry
        best = q[state] == q[state].max()
        choice = (draws[steps] * best.sum()).astype(jnp.int32)
        return move(state, (jnp.cumsum(best) <= choice).sum()), steps + 1

    draws = jax.random.uniform(key, (HORIZON,), jnp.float32)
    start = (jnp.int32(START), jnp.int32(0))
    return jax.lax.while_loop(lambda c: (c[0] != GOAL) & (c[1] < HORIZON), step, start)[1]


def replicate(seed, steps, rate):
    def checkpoint(carry, key):
        training_key, test_key = jax.random.split(key)
        q, state = train(*carry, training_key, rate)
        return (q, state), test(q, test_key)

    keys = jax.random.split(jax.random.key(seed), steps // EVAL_EVERY)
    return jax.lax.scan(checkpoint, (jnp.zeros((SIZE * SIZE, 4)), jnp.int32(START)), keys)[1]


def compiled(seeds, steps, rate):
    """A function that returns the test steps by seed and checkpoint."""
    run = functools.partial(replicate, steps=steps, rate=rate)
    batch = jnp.arange(seeds)
    program = jax.jit(jax.vmap(run)).lower(batch).compile()
    return lambda: program(batch).block_until_ready()
