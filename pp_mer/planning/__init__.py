"""Planning before a storm: the expected curtailment, and the number, size and sites of MERs.

Equation numbers refer to three papers, which the modules call by their venue:

- CIGRE 2022: Gautam, Hotchkiss and Ben-Idris, on the number and size of MERs.
- Electronics 2023: Gautam and Ben-Idris, on their techno-economic size.
- SEGAN 2023: Gautam and Benidris, on pre-positioning by Shapley values.
"""
