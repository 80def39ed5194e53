"""The delivered model: one outage in; switch states, dispatch and served load out.

``model.DeliveryModel`` is the way in. Below it, all is compiled:

- ``switching`` isolates the damage, closes ties, and moves open points;
- ``dispatch`` serves one island, by turns of ``flow`` (the AC power flow) and ``simplex`` (on the rows of ``limits``);
- ``needs`` and ``fleet`` send mobile units to where load is still cut off.
"""
