"""The search for a restoration plan. ``planner`` lists its stages.

Plans come from ``operated``, where each holds in AC from the start, and from ``milp``. Bounds come from ``ac_bound``
and ``scheduling.bound``. ``ac_check`` judges a plan with pandapower, and ``correction`` is the loop that acts on a verdict.
"""
