"""Compiled learners that run many seeds quickly. Each has a plain counterpart."""
