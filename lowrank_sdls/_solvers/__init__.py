"""One folder or file for each solver. Only `table.py` knows of them all."""
