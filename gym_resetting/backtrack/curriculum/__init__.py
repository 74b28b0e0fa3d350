"""When help is needed, and where the next segment starts. To add a curriculum, read `base.py`."""
