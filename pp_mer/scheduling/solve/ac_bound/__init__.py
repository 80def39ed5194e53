"""A bound on what any plan can serve in an AC power flow.

The linear model gives none that is of use: it has no losses, and after a fault those can exceed what is shed.

``master`` routes the fleet over islands that lose nothing and have no limits. ``island`` is a convex relaxation of one
island's switching and AC power flow, and tells the master how much less is served there. ``search`` lets the two take
turns, as in Benders' decomposition. Each only admits more than the user's problem does, so every bound is valid.
"""
