"""The engine for `entry_weights`, which also fills in missing entries."""
