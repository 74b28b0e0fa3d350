"""Q-learning on any tabular model."""
