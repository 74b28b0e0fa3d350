"""The three envs, and what can be read off any env: its wrappers, its goals, its model."""
