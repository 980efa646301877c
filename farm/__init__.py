"""Rates and mechanisms of rare events, by forward flux sampling.

The public names are those in `__all__`. Each is imported when first used, so that `import farm` costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from farm import order as order
    from farm import plots as plots
    from farm import theory as theory
    from farm.api.opening import learned_order as learned_order
    from farm.api.opening import open as open
    from farm.api.paths import committors as committors
    from farm.api.paths import paths as paths
    from farm.api.paths import shoot as shoot
    from farm.api.planning import plan as plan
    from farm.api.replaying import replay as replay
    from farm.api.reporting import report as report
    from farm.api.running import run as run
    from farm.api.simulating import simulate as simulate
    from farm.api.slimming import slim as slim
    from farm.api.stationary import stationary as stationary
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
    from farm.mechanism.averages import path_average as path_average
    from farm.mechanism.averages import path_density as path_density
    from farm.models.builtin import double_well as double_well
    from farm.models.builtin import maier_stein as maier_stein
    from farm.models.langevin import Langevin as Langevin
    from farm.models.reactions import Reactions as Reactions
    from farm.models.sde import SDE as SDE
    from farm.models.serial import Engine as Engine
    from farm.models.stepper import Stepper as Stepper

_HOMES = {
    name: module
    for module, names in {
        "errors": "FarmError InputError NoPathError RunError",
        "models.builtin": "double_well maier_stein",
        "models.sde": "SDE",
        "models.langevin": "Langevin",
        "models.reactions": "Reactions",
        "models.stepper": "Stepper",
        "models.serial": "Engine",
        "engines.ase.model": "ASE",
        "engines.custom": "EngineModel",
        "engines.openmm.model": "OpenMM",
        "engines.lammps.model": "LAMMPS",
        "engines.gromacs.model": "GROMACS",
        "engines.program.model": "Program",
        "mechanism.averages": "path_average path_density",
        "api.running": "run",
        "api.simulating": "simulate",
        "api.opening": "open learned_order",
        "api.planning": "plan",
        "api.study": "study",
        "api.replaying": "replay",
        "api.paths": "paths committors shoot",
        "api.slimming": "slim",
        "api.stationary": "stationary",
        "api.reporting": "report",
    }.items()
    for name in names.split()
}
_MODULES = ("order", "plots", "theory")
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("ffs-farm")
    if name in _MODULES:
        return importlib.import_module(f"farm.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'farm' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"farm.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
