"""`backtrack`: search the simulator for a way to success, and restart the learner along it."""
