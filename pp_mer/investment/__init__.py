"""Which generators and mobile storage to buy: the two-stage problem of Home-Ortiz et al.

The first stage buys assets. The second stage restores each fault with them, on the model of ``pp_mer.scheduling``.
Equation numbers in this package are the paper's. Shed energy is in MWh times each load's weight, unless stated.

=================  =====================================================================================
``run``            the public calls, which solve one of the ``cases`` I to IV, or all
``inputs``         reads a ``study`` off the net, with its ``assets`` and its ``operating_states``
``first_stage``    one case's objective (1), from the schedules and bounds in the ``archive``
``decomposition``  branch and bound on what to buy; ``extensive`` solves all faults in one model instead
``second_stage``   makes an ``attempt`` at one fault: over its ``trees``, or by ``subproblems`` and ``heuristics``
``proof``          what the bounds say about the unreduced feeder, and about other purchases
``recourse``       one fault's model
``validation``     runs the chosen schedules through pandapower
``results``        the summary and the result tables, with the ``benefit`` against switching alone
``checkpoint``     spreads the faults over workers, and keeps finished ones on disk
=================  =====================================================================================
"""
