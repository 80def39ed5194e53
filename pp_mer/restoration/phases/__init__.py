"""A check of each phase, as a further check in the planner's loop.

``verdict`` is what a per-phase power flow reports; ``io.opendss`` has one. ``tightening`` turns its violations into
tighter limits on the balanced problem, and ``check`` hands both to the planner.
"""
