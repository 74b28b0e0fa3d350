"""The tabular learner, the compiled engines, and the evaluation that all learners share."""
