"""The options, each as a transform: a function that wraps a solve and knows nothing of which.

A transform restates the call, passes it to `inner`, and turns the answer back. Its way in and its
way back stand in one file. `chain.py` gives their order.
"""
