"""Images in any format: where they lie, their sidecars, and their voxels."""
