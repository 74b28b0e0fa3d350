"""Observations and actions of any space: their values, shapes, masks and random draws."""
