"""Find where a multichannel time series changes, and the Granger network of each stretch."""
