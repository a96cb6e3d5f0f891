"""Arrays, operators and labels on disk. All that is read is checked before use."""
