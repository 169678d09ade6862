"""The text of expressions, and SymPy, to the stage program and back."""
