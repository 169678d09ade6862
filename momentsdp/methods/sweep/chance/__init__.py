"""Finite states under chance: every move is listed, one variable at a time."""
