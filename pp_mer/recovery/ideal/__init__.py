"""Storms under ideal rules: after each event the whole net is switched and dispatched anew, at once.

The dispatcher changes one device at a time and runs one unit in an island, so it cannot stand in for that.

``order`` ranks the repairs, ``crews`` times them, ``itinerary`` routes the MERs, and ``play`` steps through the events,
asking ``states`` for each. ``reorder`` fits the order to the fleet. ``player`` does all that for one storm.
"""
