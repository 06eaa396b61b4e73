"""The methods of a result, which label what `_core/inference/` computes."""
