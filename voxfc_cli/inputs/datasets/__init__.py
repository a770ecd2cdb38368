"""Data sets' own layouts, and downloading them."""
