"""Many storms, each played to its last repair.

``storms`` gives each damage its repair times, and ``case`` reads what all storms share. ``batch`` is the way in: it
prepares a case, and plays storms with each ``variant`` of the crews and MERs. Under field rules the dispatcher plays
them (``field``), and under ideal rules the delivered model (``ideal``). Both give an ``outcome``, which ``results``
sums up for ``run``.
"""
