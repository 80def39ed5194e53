"""A cyclone's track. ``read`` is the way in; ``decks``, ``ibtracs`` and ``advisory`` each know their formats."""
