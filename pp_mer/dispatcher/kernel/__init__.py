"""The dispatcher's compiled part: one damage in, a log of timed operations out.

The net is a graph of *sections*, parted by *devices*. It is held in two views: as it is (``ACTUAL``), and as it will be
once the tasks that are handed out have been done (``GOAL``).

- Planning works on the goal. ``pickups``, ``islands``, ``repairs`` and ``normal`` each draft one kind of *job*, a few
  *tasks* in stages. ``regions`` chooses what a job energises or isolates, and ``jobs`` gives its tasks to the crews.
  ``planning`` takes the job that brings back the most for each hour of work, by the estimates of ``outlook``.
- ``execution`` works on the actual net. A task takes effect only if ``guards`` find it safe at that moment, so a wrong
  estimate costs time, and never safety. ``protection`` clears faults, and ``energy`` follows the MERs' stores.

``play`` runs the clock. ``supply`` traces what is live, ``electrical`` tests a state, which ``laterals`` makes quick
on a large net, ``timing`` knows drives and shifts, and ``choices`` lets a search sway each decision. ``records``
declares the arrays.
"""
