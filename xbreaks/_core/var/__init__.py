"""The piecewise vector autoregression (VAR): its candidates, estimates and predictions."""
