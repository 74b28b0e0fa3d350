"""`backtrack`: find a way to success in the simulator, and restart the learner along it."""
