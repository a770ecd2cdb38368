"""Data drawn from the model, and the studies built on them."""
