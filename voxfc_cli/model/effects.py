"""Step 2 on plain arrays, for simulations that make their own statistics."""

from collections.abc import Mapping

from voxfc_cli.model import Array
from voxfc_cli.model.inference.bootstrap import Signals
from voxfc_cli.model.inference.effects import Effects
from voxfc_cli.model.inference.tally import Pool
from voxfc_cli.model.methods import METHODS
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.statistics import Statistics


def estimate_effects(
    method: str,
    arrays: Mapping[str, Array],
    signals: Signals | None,
    plan: Plan,
    pool: Pool | None = None,
) -> Effects:
    """Estimate every functional of the plan. `arrays` are named as in `Statistics`."""
    return METHODS[method].estimate(Statistics(**arrays), signals, plan, pool=pool)
