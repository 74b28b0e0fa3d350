"""The searches. `level` chooses among them, and the others each look for success in one way."""
