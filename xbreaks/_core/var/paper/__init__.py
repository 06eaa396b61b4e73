"""``method="paper"``: the method of Safikhani and Shojaie as published."""
