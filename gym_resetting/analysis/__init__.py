"""First passage, dynamic programming, the value front and advice."""
