"""Fitting the rate of breaks to past storms, and repair times to tickets.

``protection`` says whom a break cuts off. ``outcomes`` turns that into what a storm's record would show at each rate.
``fit`` finds the curve that makes the records most probable, ``tickets`` the repair times, and ``run`` stores both.
"""
