"""The switching order for one damage, under the net's rules.

``run`` takes the steps in a row: ``incident`` reads the net, ``done`` takes up what the field has already done,
``correction`` has the dispatcher's order judged by the replay, ``ideal`` finds what perfect automation could reach,
and ``tables`` stores the result.
"""
