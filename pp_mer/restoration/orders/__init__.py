"""Switching orders: their steps, what each step does to the net, and the check of a whole order.

``steps`` is the vocabulary, ``plant`` what stays fixed, and ``board`` what the steps move. ``judge`` finds what is wrong
with a state. On these stand ``replay``, which checks any order, and ``transition``, which orders a plan's changes. That
takes steps on a ``desk``, asks the ``lookout`` whether they hold, and leaves the ``moves`` of output and load to ``balancing``.
"""
