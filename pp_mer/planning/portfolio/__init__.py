"""The study under field rules: units and measures are chosen together, and valued by storms that the dispatcher plays.

A *portfolio* says how many of each item are bought. ``run.py`` takes the steps in a row:

- ``items.py`` and ``offers.py``: what is on offer, and at which yearly cost. ``propose.py`` proposes measures.
- ``estimate.py``: a storm's loss without a play.
- ``sample.py``: a few played storms that stand for many drawn ones. ``effort.py`` says how many.
- ``lost_load.py`` and ``valuation.py``: what a portfolio saves in those storms.
- ``search.py``: the choice. ``screening.py`` proposes line work, and says which items are worth playing.
- ``build.py``: the net with its purchases.
- ``results.py`` and ``sensitivity.py``: the figures, on storms that the choice did not see.
"""
