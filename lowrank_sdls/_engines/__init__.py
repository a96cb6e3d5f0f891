"""The mathematics: one folder or file for each way to solve the standard problem.

`table.py` lists the engines, and `choose.py` picks one and runs it. No engine imports another.
"""
