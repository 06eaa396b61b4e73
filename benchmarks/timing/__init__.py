"""The pieces of benchmarks/speed.py."""
