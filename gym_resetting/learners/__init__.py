"""The plain learner, and the evaluation and logging that all learners share."""
