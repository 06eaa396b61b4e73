"""What follows from the fitted models: tests, states, spectra, responses and forecasts."""
