"""Stages: read inputs and artifacts, call the model, write artifacts."""
