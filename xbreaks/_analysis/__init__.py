"""The methods of a result: labels in and out, with a file for each method or pair."""
