"""What every study reads off a net, read in one way.

``case`` gathers ``sources`` (MERs and local units), ``energy`` (their stores), ``stations`` (where a MER may connect),
``travel`` (how long a drive takes), ``equipment`` (what can be switched or set), ``rules`` (what crews can do) and
``devices`` (what parts and protects each link under those rules).

``steps``, ``itinerary`` and ``state`` are the plain data in which a switching order is written and replayed.
"""
