"""The mixed-integer model of one outage, with one module to each block of constraints.

``build`` puts the blocks together, and ``names`` lists the variables and the roles of the constraints.
The blocks cite these two works by their equation numbers:

- Yang: Z. Yang, *Flexible Energy Resources for Enhancing Power Distribution System Resilience*, MS thesis,
  The George Washington University, 2019.
- Home-Ortiz: J. M. Home-Ortiz et al., *A Strategy to Enhance the Distribution Systems Recoverability via the
  Simultaneous Coordination of Planning Actions and Operational Resources*.

In every block, ``t`` is a period, ``k`` a step (a period in one operating state), ``s`` a source and ``b`` a branch.

To add a constraint, write a generator of ``(index, relation)`` in its block, under ``@frame.constraints(role, axes)``.
To add a variable, call ``frame.variables`` or ``frame.fractions``, and list it in ``names.ModelColumns``.
"""
