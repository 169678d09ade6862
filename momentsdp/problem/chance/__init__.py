"""A model that needs a policy, as rounds of drawing, choosing and drawing again."""
