"""One fault with few sections, solved by branch and price over the trees that they can form.

A *tree* is a set of sections with the switches that join them, fed by one feeder of the grid or by one microgrid's
slack (the paper's master generator). Its flows follow from its injections in one sweep, with no big M. Trees bear on
each other only through the energy that demand response and storage shift between periods. So a master problem picks
trees, and Benders cuts hold it to the energy that there is.

================  ======================================================================================
``sections``      lists all trees; the ``catalogue`` keeps those that may hold
``equipment``     the loads, sources and branches as arrays; a *control* is a power that the operator sets
``sweep``         compiled: a tree's DistFlow, and a linear limit on the controls for what it breaks
``dispatch``      compiled: a tree's best controls at given prices
``master``        the master problem, with its integer ``variables`` and its ``benders_cuts``
``subproblem``    tests whether the energy suffices for the master's trees, and else prices a new cut
``search``        branch and bound on pickup, slacks, stations and switches
================  ======================================================================================

All of it relaxes the model of ``recourse``, so its bound holds there. It leaves out the upper voltage limits and the
substations' ratings, and pools like batteries at one station. So a schedule counts only once that model dispatches it.
"""
