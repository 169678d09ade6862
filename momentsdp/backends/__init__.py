"""Solver back ends, behind `registry.py`. Nothing here knows of stages, moments or models."""
