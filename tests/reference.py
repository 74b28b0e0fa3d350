"""Expected values from a separate implementation of the paper's methods. Not the paper's own."""

# Env, arguments, protocol, exact mean and exact median.
FIRST_PASSAGE = [
    ("GridWorld-v0", {}, "none", 46434.947, 31700),
    ("GridWorld-v0", {}, "stochastic:0.0005", 30194.006, 20821),
    ("GridWorld-v0", {}, "stochastic:0.001", 29216.574, 20263),
    ("GridWorld-v0", {}, "stochastic:0.005", 66262.905, 45998),
    ("GridWorld-v0", {}, "sharp:1000", 26277.943, 18346),
    ("GridWorld-v0", {}, "sharp:333", 77639.242, 53869),
    ("GridWorld-v0", {"size": 60}, "none", 12376.583, 8962),
    ("GridWorld-v0", {"size": 60}, "stochastic:0.001", 21649.277, 15131),
    ("WindyCliff-v0", {}, "none", 113138.975, 78296),
    ("WindyCliff-v0", {}, "stochastic:0.0003", 109363.442, 75809),
    ("WindyCliff-v0", {}, "stochastic:0.002", 140493.395, 97438),
]

# Env, arguments, protocol, and the median convergence step of 2,048 seeds with its 95% interval.
CONVERGENCE = [
    ("GridWorld-v0", {}, "none", 844000, 829000, 854000),
    ("GridWorld-v0", {}, "stochastic:0.0005", 354000, 350000, 360000),
    ("GridWorld-v0", {}, "stochastic:0.001", 303000, 300000, 308000),
    ("GridWorld-v0", {}, "stochastic:0.0015", 298000, 293000, 303000),
    ("GridWorld-v0", {}, "stochastic:0.003", 353000, 346000, 358000),
    ("GridWorld-v0", {}, "stochastic:0.005", 486000, 478000, 495000),
    ("GridWorld-v0", {}, "sharp:1000", 262000, 258000, 266000),
    ("GridWorld-v0", {}, "sharp:333", 482000, 473000, 489000),
    ("GridWorld-v0", {"size": 60}, "none", 227000, 224000, 230000),
    ("GridWorld-v0", {"size": 60}, "stochastic:0.001", 245500, 242000, 249000),
    ("GridWorld-v0", {"size": 60}, "stochastic:0.003", 336000, 331000, 342000),
    ("WindyCliff-v0", {}, "none", 320000, 314000, 324000),
    ("WindyCliff-v0", {}, "stochastic:0.0003", 278000, 274000, 284000),
    ("WindyCliff-v0", {}, "stochastic:0.001", 272000, 268000, 278000),
    ("WindyCliff-v0", {}, "stochastic:0.002", 290000, 284000, 294000),
    ("WindyCliff-v0", {}, "stochastic:0.003", 316000, 310000, 320000),
]

# Settings, and the median convergence step of 512 seeds with its 95% interval, without resets and
# at the rate 0.01. The task is in `learners/test_q_rules.py`. Infinity is beyond the budget.
OTHER_RULES = [
    ({}, (34000, 33000, 36000), (10000, 9000, 10000)),
    ({"rule": "sarsa"}, (82000, 79000, 84000), (23000, 22000, 24000)),
    ({"rule": "expected_sarsa"}, (34000, 33000, 36000), (10000, 9000, 10000)),
    ({"rule": "double_q"}, (93500, 90000, 98000), (29000, 28000, 30000)),
    ({"trace_decay": 0.9}, (80000, 69000, 100000), (177500, 108500, float("inf"))),
    ({"rule": "sarsa", "trace_decay": 0.9}, (49000, 43000, 57000), (13000, 12000, 14500)),
    ({"replay_steps": 4}, (12000, 11000, 13000), (4000, 4000, 4000)),
]

# WindyCliff, by discount.
PATH_LENGTH = {
    0.3: 44,
    0.4: 40,
    0.5: 36,
    0.6: 32,
    0.7: 32,
    0.8: 28,
    0.85: 28,
    0.9: 28,
    0.95: 28,
    0.99: 28,
}
START_VALUE = {0.3: 3.2638507e-21, 0.5: 3.7865476e-10, 0.7: 0.00016181492, 0.99: 7.5367441}

# Env, protocol and reset cost, and the exact mean and standard deviation.
MOMENTS = [
    ("GridWorld-v0", "none", 0, 46434.947, 48139.002),
    ("GridWorld-v0", "stochastic:0.001", 0, 29216.574, 29155.450),
    ("GridWorld-v0", "stochastic:0.001", 200, 35059.689, 35015.350),
    ("WindyCliff-v0", "none", 0, 113138.975, 113492.578),
    ("WindyCliff-v0", "stochastic:0.001", 200, 141911.359, 141771.172),
]

# Env and reset cost, and the least mean over all state-dependent rates.
OPTIMAL = [
    ("GridWorld-v0", 0, 7332.033),
    ("GridWorld-v0", 200, 13380.202),
    ("WindyCliff-v0", 0, 68792.196),
    ("WindyCliff-v0", 200, 86907.886),
]
