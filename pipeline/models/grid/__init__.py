"""Models whose items' means lie on a grid of cells.

Four parts vary apart, each behind a Protocol: the likelihood, the prior and the planner, each in
its package's `interface.py`, and the question, in `question.py`. `model.py` joins them.
"""
