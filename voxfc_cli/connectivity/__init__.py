"""From one scan's voxels to its summary. All of it works on arrays."""
