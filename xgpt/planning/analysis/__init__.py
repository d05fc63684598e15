"""Further simulations of a finished plan, which explain it."""
