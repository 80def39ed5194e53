"""Storms under field rules, played by the dispatcher's quick rule.

``teams`` fits the dispatcher to a variant, and gives it a storm's faults, which are found after a ``patrol``.
``player`` plays, and ``measure`` sums a play up. ``orders`` writes a storm's order, and has the replay judge it.
"""
