"""Sweeps: plan, run, store and summarise many replicates of several protocols."""
