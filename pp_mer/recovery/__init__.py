"""Many storms, each played to its last repair.

``case`` reads the net, through ``demand``, ``resources`` and ``travel``; ``storms`` gives each damage its repair times.
For one storm, ``order`` ranks the repairs, ``crews`` times them, ``itinerary`` routes the MERs, and ``play`` steps
through the events, asking ``states`` for each. ``reorder`` fits the order to the fleet.
``batch`` plays many, and ``results`` sums them up for ``run``.
"""
