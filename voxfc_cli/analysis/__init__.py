"""The steps between a run's artifacts and the model. Each is handed what it needs, and no more."""
