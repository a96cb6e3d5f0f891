"""The route for a sparse problem that falls into independent parts."""
