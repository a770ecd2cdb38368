"""Atlases: label images, the names of their regions, and their parcels on a grid."""
