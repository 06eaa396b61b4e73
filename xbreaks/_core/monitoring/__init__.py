"""Sequential detection of breaks, in samples as they arrive. Start at `watch.py`.

Samples pass through `cycle_filter`, `differences`, `innovations`, `scores` and `cusums`, in that
order. A pickled monitor names the classes here and their attributes, so those keep their names.
"""
