"""The engines for an X that is factors plus a diagonal. `model_program.py` states their problem."""
