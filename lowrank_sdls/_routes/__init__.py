"""Routes: each pairs a dual with a method, perhaps after making the problem smaller."""
