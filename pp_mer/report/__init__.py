"""Figures and the HTML report.

``runs/`` has a module for each kind of run, which says what is shown. The modules here say how: ``drawing`` lays the
net out, ``scene`` is one state of it, ``maps`` paints a scene as a figure, and ``html`` makes the page.
"""
