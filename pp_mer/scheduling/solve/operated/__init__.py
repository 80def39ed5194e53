"""Plans that hold in AC from the start, found without a solver.

``period`` operates one period with the compiled model of ``pp_mer.operation``. ``dispatch`` turns ``Decisions``, which
say who goes where, into a plan. ``search`` improves the decisions, with the moves of ``itineraries`` for the fleet, and
takes up the plans in ``starts``. ``postprocessing`` and ``setpoints`` then remove operator actions that gain little.

All of it works on the unreduced problem, in which nothing is lumped.
"""
