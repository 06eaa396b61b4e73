"""Inference on fitted models: tests, the bootstrap, states, labels, spectra and responses."""
