"""From a recording to the equations and row weights of the default. Start at `model.py`."""
