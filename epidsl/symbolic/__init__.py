"""The model's mathematics: sympy expressions, derivatives, and the split into F and V."""
