"""Saving the state of an env and its wrappers, and going back to it."""
