"""The delivered model: one outage in; switch states, dispatch and served load out.

``model.DeliveryModel`` holds a net, and ``operator.Operator`` is the one way to operate it. ``expectation`` does so
for many outages, and ``point_flow`` gives the power flow of one given operating point. Below these, all is compiled:

- ``outages`` loops over outages and fleets;
- ``switching`` isolates the damage, closes ties, and moves open points;
- ``dispatch`` serves one island, by turns of ``flow`` (the AC power flow) and ``simplex`` (on the rows of ``limits``);
- ``deficits`` and ``fleet`` send MERs to where load is still cut off.

``records`` declares their arrays, ``network`` fills them, and ``workspace`` allocates the rest. ``compiling``
has the decorators.
"""
