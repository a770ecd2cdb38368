"""Covariate effects on functional connectivity, from voxel-level fMRI.

The public Python interface is `voxfc_cli.api`. Every other module may change between releases.
"""

__version__ = "0.1.0"
