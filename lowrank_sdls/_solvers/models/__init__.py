"""The methods for an X that is factors plus a diagonal.

`program.py` states the problem for both. With given loadings it is convex, and `interior.py`
solves it. With free ones it is not, and `fitting.py` finds a stationary point.
"""
