"""Rates and mechanisms of rare events, by forward flux sampling.

The public names are those in `__all__`. Each is imported when first used, so that `import farm` costs nothing.
"""

import importlib
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from farm.analysis.averages import path_average as path_average
    from farm.analysis.averages import path_density as path_density
    from farm.api.nucleation import nucleation as nucleation
    from farm.api.order_check import check_order as check_order
    from farm.api.paths import committors as committors
    from farm.api.paths import paths as paths
    from farm.api.paths import shoot as shoot
    from farm.api.plan import plan as plan
    from farm.api.points import points as points
    from farm.api.rate_matrix import rate_matrix as rate_matrix
    from farm.api.run import run as run
    from farm.api.sensitivity import sensitivity as sensitivity
    from farm.api.simulate import replay as replay
    from farm.api.simulate import simulate as simulate
    from farm.api.stationary import stationary as stationary
    from farm.api.stores import learned_order as learned_order
    from farm.api.stores import open as open
    from farm.api.stores import slim as slim
    from farm.api.study import study as study
    from farm.engines.ase.model import ASE as ASE
    from farm.engines.custom import EngineModel as EngineModel
    from farm.engines.gromacs.model import GROMACS as GROMACS
    from farm.engines.lammps.model import LAMMPS as LAMMPS
    from farm.engines.openmm.model import OpenMM as OpenMM
    from farm.engines.program.model import Program as Program
    from farm.errors import FarmError as FarmError
    from farm.errors import InputError as InputError
    from farm.errors import NoPathError as NoPathError
    from farm.errors import RunError as RunError
    from farm.errors import TrapError as TrapError
    from farm.models.builtin import double_well as double_well
    from farm.models.builtin import maier_stein as maier_stein
    from farm.models.continuous.langevin import Langevin as Langevin
    from farm.models.continuous.sde import SDE as SDE
    from farm.models.engine import Engine as Engine
    from farm.models.reactions.model import Reactions as Reactions
    from farm.models.stepper import Stepper as Stepper
    from farm.reports.page import report as report

_HOMES = {
    name: module
    for module, name in re.findall(r"^ +from (\S+) import (\w+) as ", Path(__file__).read_text("utf-8"), re.MULTILINE)
}
"""The module of each public name. It is read from the imports above, which only type checkers and editors follow."""
_MODULES = ("order", "plots", "theory")
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("farm.version").VERSION
    if name in _MODULES:
        return importlib.import_module(f"farm.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'farm' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
