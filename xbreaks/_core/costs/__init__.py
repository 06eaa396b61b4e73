"""From the search's equations to the cost of any segment."""
