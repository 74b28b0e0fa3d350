"""Making the env that a user names, and its copies, encodings and tabular model."""
