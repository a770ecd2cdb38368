"""A scan's confounds: reading them, choosing among them, and taking them out."""
