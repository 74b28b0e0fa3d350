"""The reset wrappers, for one env and for a vector of them."""
