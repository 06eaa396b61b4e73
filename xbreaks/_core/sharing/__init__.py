"""Breaks that several recordings share, while each keeps a model of its own."""
