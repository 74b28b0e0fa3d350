"""Compiled engines that run many replicates. Each has a plain counterpart in the package."""
