"""Switching orders: their steps, what each step does to the net, and the check of a whole order.

``steps`` is the vocabulary, ``plant`` what stays fixed, and ``board`` what the steps move. ``judge`` finds what is wrong
with a state. On these stand ``transition``, which orders a plan's changes, and ``replay``, which checks any order.
"""
