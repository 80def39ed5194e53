"""The search for a schedule.

``planner`` runs a restoration. It takes its plans from ``operated``, where each holds in AC from the start, and its
bound from ``ac_bound``. The linear model proposes further decisions, and is the whole answer if AC is not asked for.

That model passes through ``stages.find_plan``, ``tidying.tidy`` and ``verification.verify``. All three work on one
``search.MilpSearch``, which alone keeps the incumbent, the bound, and the limits on the variables.

Throughout, ``x`` is a value for each of the model's variables, and the objective is maximised.
"""
