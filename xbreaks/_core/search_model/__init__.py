"""The model whose likelihood the default searches by, chosen for each recording."""
