"""The search for a schedule, and the loop that makes it hold in AC.

A problem passes through ``stages.find_plan``, ``tidying.tidy`` and ``verification.verify``. All three work on one
``search.ScheduleSearch``, which alone keeps the incumbent, the bound, and the limits on the variables.

Throughout, ``x`` is a value for each of the model's variables, and the objective is maximised.
"""
