"""Label setting, for orderings and for paths with resources."""
