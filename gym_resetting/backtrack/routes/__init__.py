"""Routes: the value, its file, the store, demonstrations, and a route with its states."""
