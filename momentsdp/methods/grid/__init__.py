"""Backward recursion on a grid of few states."""
