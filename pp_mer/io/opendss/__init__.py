"""OpenDSS feeders: a balanced net from a script, and a plan back in OpenDSS, phase by phase.

The way in: ``script`` runs the files, ``elements`` reads the circuit, ``model`` sorts it into ``links`` and ``buses``,
``net`` builds the tables, and ``compare`` checks them. The way back: ``export`` writes a plan as commands, ``replay``
runs them, ``validate`` judges each phase, and ``restore`` hands that check to the planner. ``orders`` does the
same for the states of any switching order.
OpenDSS itself loads only when a script runs.
"""
