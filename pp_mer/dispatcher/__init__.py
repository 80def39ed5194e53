"""Writes switching orders that crews can carry out, under the rules of a case.

``dispatcher.Dispatcher`` is the one way in. It plays a damage by the quick rule, which is compiled (``kernel``), on the
arrays that ``sections``, ``grid`` and ``resources`` read off the case. ``search`` sways that rule toward a better order,
``resume`` starts it from the middle of one, and ``steps`` turns a play into the steps of an order.
"""
