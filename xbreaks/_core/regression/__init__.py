"""The model that the user states: a linear regression whose coefficients change at the breaks."""
