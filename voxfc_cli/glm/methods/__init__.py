"""The registry of Step 2's methods.

A method is a module here with a `METHOD`, and its name in `settings.MethodName`. The names are
kept there so that `--help` needs no numpy.
"""

from collections.abc import Iterable
from importlib import import_module
from typing import get_args

from voxfc_cli.glm.methods.base import Method, StatisticsSource
from voxfc_cli.settings import MethodName

METHODS: dict[str, Method] = {
    name: import_module(f"{__name__}.{name.replace('-', '_')}").METHOD
    for name in get_args(MethodName)
}


def drawing_on(source: StatisticsSource, names: Iterable[str]) -> list[str]:
    """Return those of these methods that take their statistics from the given source."""
    return [name for name in names if METHODS[name].source == source]


def from_statistics(method: str) -> str:
    """Return the method's name, or if it reads the voxels again, that of the one it starts from."""
    return "latent" if METHODS[method].reads_voxels else method


def at_a_distance(names: Iterable[str]) -> list[str]:
    """Return those of these methods that pair only voxels over --min-distance apart."""
    return [name for name in names if METHODS[name].uses_distance]
