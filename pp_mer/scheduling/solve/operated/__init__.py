"""Plans that hold in AC from the start, found without a solver.

``period`` operates one period with the compiled model of ``pp_mer.operation``. ``dispatch`` turns a ``Decisions``, which
says who goes where, into a plan. ``search`` improves the schedule, with the moves of ``itineraries`` for the fleet.

All of it works on the whole feeder: a problem in which nothing is lumped.
"""
