"""The matrices that callers hold: models, answers, and what can be done with them."""
