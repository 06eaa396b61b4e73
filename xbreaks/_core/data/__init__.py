"""From raw values to standardised series in tiles, and their cross-products."""
