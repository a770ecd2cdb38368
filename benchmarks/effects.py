"""A method's effects on plain arrays, for simulations that make their own statistics."""

from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.methods import METHODS


def estimate_effects(method, arrays, signals, plan, networks=None):
    """Estimate every contrast of the plan. `arrays` are named as in `Statistics`."""
    return METHODS[method].estimate(Statistics(**arrays), signals, plan, networks=networks)
