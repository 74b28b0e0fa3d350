"""Finding and shortening routes. To add a search, read `base.py` and `simulator.py`."""
