"""The stage program, and the kinds of number that it runs on."""
