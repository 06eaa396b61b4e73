"""Summaries, networks, forecasts and plots. Everything here only reads a result."""
