import itertools
import pickle

import numpy as np
import pytest
from scipy import stats

from gym_resetting import (
    RateSchedule,
    ResetWrapper,
    RestartDistribution,
    StateDependentRate,
    parse_protocol,
)
from gym_resetting.protocols import Auto, Progress
from tests.helpers import Counter, reset_steps, small_grid


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        (" NONE ", "none"),
        ("Stochastic : 1e-3", "stochastic:0.001"),
        ("stochastic:3E-5", "stochastic:0.00003"),
        ("sharp:1e3", "sharp:1000"),
        ("luby: 256", "luby:256"),
        ("Auto", "auto"),
        ("Gamma: 2, 1e3", "gamma:2,1000"),
        ("pareto:1.5,100", "pareto:1.5,100"),
        ("schedule: 1e4=0, 0=0.1", "schedule:0=0.1,10000=0"),
        ("sharp:9 @ -0.5/0=1, 0.1/0.02=3", "sharp:9@-0.5/0=1,0.1/0.02=3"),
    ],
)
def test_text_is_forgiving(text, canonical):
    assert str(parse_protocol(text)) == canonical


def test_random_protocols_survive_text_and_pickle():
    rng = np.random.default_rng(0)
    for _ in range(50):
        rates = rng.choice(10 ** rng.uniform(-14, 0, 3), 30)
        timings = [
            parse_protocol(f"stochastic:{rates[0]}"),
            StateDependentRate(rates),
            RateSchedule(zip(rng.choice(10**6, 4, replace=False), rates, strict=False)),
        ]
        for protocol in timings + [RestartDistribution(timing, rates) for timing in timings]:
            assert parse_protocol(str(protocol)) == protocol == pickle.loads(pickle.dumps(protocol))
            assert hash(protocol) == hash(parse_protocol(str(protocol)))
            assert len(protocol.label) <= 60


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stochastic:1.5", r"rate must be .* \[0, 1\], got 1.5"),
        ("stochastic:nan", "rate must be"),
        ("stochastic:0,001", "stochastic:RATE"),
        ("stochastic", "stochastic:RATE"),
        ("sharp:0", "period must be a whole number of at least 1"),
        ("sharp:2.5", "period"),
        ("sharp:1 0", "space"),
        ("sharp:inf", "period"),
        ("none:1", "written as none"),
        ("stocastic:0.1", "Did you mean 'stochastic'"),
        ("schedule:0=0.1,0=0.2", "one rate for each step"),
        ("sharp:3@1=0", "all zero"),
        (None, "a Protocol, a rate or text"),
        (True, "rate"),
        (1000, "rate"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(ValueError, match=message):
        parse_protocol(text)


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
@pytest.mark.filterwarnings("error")
def test_luby_follows_the_universal_sequence(mode):
    sequence = 2 * np.array([1, 1, 2, 1, 1, 2, 4, 1, 1, 2, 1, 1, 2, 4, 8, 1])
    env = ResetWrapper(Counter(), "luby:2", mode)
    assert reset_steps(env, sequence.sum()) == sequence.cumsum().tolist()


def test_a_schedule_follows_the_steps_of_the_whole_run():
    protocol = RateSchedule({2000: 0.0, 4000: 0.4, 6000: 0.1})
    steps = reset_steps(ResetWrapper(Counter(goal=7), protocol), 8000)
    counts, _ = np.histogram(steps, [0, 2000, 4000, 6000, 8000])
    assert counts[0] == 0
    assert counts[1:] == pytest.approx([400, 500, 200], rel=0.2)


def test_a_state_dependent_rate_reads_the_true_successor():
    env = ResetWrapper(
        Counter(), StateDependentRate(lambda observation: float(observation[0] == 3))
    )
    assert reset_steps(env, 10) == [3, 6, 9]
    table = np.arange(49) == 1 * 7 + 3
    assert reset_steps(
        ResetWrapper(small_grid(), StateDependentRate(table * 1.0)), 6, action=1
    ) == [2, 4, 6]
    with pytest.raises(ValueError, match="2 entries but the env has 49"):
        ResetWrapper(small_grid(), StateDependentRate([0.1, 0.2]))


def test_functions_that_differ_have_different_labels():
    def constant(rate):
        return StateDependentRate(lambda _: rate)

    assert constant(0.1).label == constant(0.1).label != constant(0.2).label


def test_auto_grows_across_episodes_and_leaves_room_for_success():
    periods = list(itertools.islice(Auto().periods(), 200))
    assert reset_steps(ResetWrapper(Counter(), "auto"), 3000) == [
        step for step in np.cumsum(periods) if step <= 3000
    ]
    assert Auto.wait(None, Progress(step=9, goal_step=9, goal_age=1000.0), 0) == 1300


@pytest.mark.parametrize("rate", [0.01, "0.01", np.float32(0.01), np.float64(0.01), np.array(0.01)])
def test_a_number_is_a_rate(rate):
    assert parse_protocol(rate) == parse_protocol("stochastic:0.01")
    expected = parse_protocol("stochastic:0.01@3=1")
    assert RestartDistribution(rate, {3: 1}) == parse_protocol("0.01@3=1") == expected


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("gamma:2,1000", stats.gamma(2, scale=500)),
        ("gamma:0.05,30", stats.gamma(0.05, scale=600)),
        ("gamma:1e5,4e6", stats.gamma(1e5, scale=40)),
        ("pareto:1.5,100", stats.pareto(1.5, scale=100)),
        ("pareto:0.2,0.5", stats.pareto(0.2, scale=0.5)),
    ],
)
def test_drawn_waits_follow_their_law(text, law):
    protocol, uniforms = parse_protocol(text), np.linspace(1e-9, 1 - 2**-53, 999)
    parameters = protocol.parameters()
    waits = np.array([protocol.wait(parameters, Progress(), u) for u in uniforms])
    assert np.array_equal(waits <= 1, uniforms <= law.cdf(1))
    np.testing.assert_allclose(law.cdf(waits[waits > 1]), uniforms[waits > 1], atol=1e-5)
    np.testing.assert_allclose(protocol.wait_survival(waits), law.sf(waits), atol=1e-12)
