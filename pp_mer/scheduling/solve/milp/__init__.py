"""Solving the mixed-integer linear model (MILP) of ``scheduling.model``.

``stages.find_plan`` finds a plan, ``postprocessing.postprocess`` removes its needless actions, and
``verification.verify`` makes it hold in AC. All three work on one ``search.MilpSearch``, which alone keeps the
incumbent, the bound, and the limits on the variables.

Throughout, ``x`` is a value for each of the model's variables, and the objective is maximised.
"""
