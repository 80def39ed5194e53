"""Carries out any switching order step by step, and judges it, with pandapower as the judge of each state.

It shares the case with whatever wrote the order, and none of its logic. ``run.Replay`` is the way in.

- ``topology`` traces what is connected and live, and ``snapshot`` what is drawn and fed;
- ``operations`` says what each step does to the net, and ``movements`` where MERs and crews can be;
- ``checks`` finds what is wrong with a state, and ``work`` what endangers those who repair;
- ``wording`` puts each step into words, with the user's own ``names``.
"""
