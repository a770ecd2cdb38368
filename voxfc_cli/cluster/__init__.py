"""Shards and job scripts."""
