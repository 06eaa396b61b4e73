"""``method="adaptive"``: the equations and row weights by which the default costs a segment."""
