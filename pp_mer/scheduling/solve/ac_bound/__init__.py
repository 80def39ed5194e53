"""A bound on what any plan can serve in an AC power flow.

The linear model gives none. It is no relaxation of AC, and after a fault the losses can exceed what is shed.

``master`` routes the fleet over islands that lose nothing and have no limits. ``island`` is a convex relaxation of one
island's switching (``feeds``) and AC power flow (``arcs``), after ``folding`` has shrunk it. ``switchings`` branches on
it where it is not radial. Both give ``cuts``, which tell the master how much less is served there. ``search`` lets them
take turns, as in Benders' decomposition. Each only admits more than the user's problem does, so every bound is valid.
"""
