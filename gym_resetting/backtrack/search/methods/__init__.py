"""Our searches, each written to the `Search` interface, and their parts."""
