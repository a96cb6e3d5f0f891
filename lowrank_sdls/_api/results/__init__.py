"""What a solve returns: building it, checking it, showing it and keeping it."""
