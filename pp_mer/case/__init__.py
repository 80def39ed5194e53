"""What every study reads off a net, read in one way.

``case`` gathers the rest: ``sources`` (MERs and local units), ``energy`` (their stores), ``stations`` (where a MER may
connect) and ``travel`` (how long a drive takes).
"""
