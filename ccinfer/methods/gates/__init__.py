"""For models that are mostly gates, such as fault trees: compile them, or simulate them."""
