import pytest

from gym_resetting.backtrack.search import finding
from gym_resetting.snapshots.restorers import Level


@pytest.fixture
def search(monkeypatch):
    """Without the shortening, which would take the rest of the budget."""

    def unchanged(_, found, *rest):
        yield
        return found.actions

    monkeypatch.setattr(finding, "shortened", unchanged)
    return lambda env, budget, seed=0: finding.search_level(env, Level(seed, None), budget)
