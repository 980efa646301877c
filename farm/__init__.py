"""Rates and mechanisms of rare events, by forward flux sampling.

The public names are those in `__all__`. Each is imported when first used, so that `import farm` costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from farm import plots as plots
    from farm import theory as theory
    from farm.analysis.averages import path_average as path_average
    from farm.analysis.averages import path_density as path_density
    from farm.errors import FarmError as FarmError
    from farm.errors import InputError as InputError
    from farm.errors import NoPathError as NoPathError
    from farm.errors import RunError as RunError
    from farm.models.builtin import double_well as double_well
    from farm.models.builtin import maier_stein as maier_stein
    from farm.models.lammps import LAMMPS as LAMMPS
    from farm.models.openmm import OpenMM as OpenMM
    from farm.models.program import Program as Program
    from farm.models.reactions import Reactions as Reactions
    from farm.models.sde import SDE as SDE
    from farm.models.stepper import Stepper as Stepper
    from farm.workflow.distribution import stationary as stationary
    from farm.workflow.mechanism import committors as committors
    from farm.workflow.mechanism import paths as paths
    from farm.workflow.mechanism import shoot as shoot
    from farm.workflow.opening import open as open
    from farm.workflow.planning import plan as plan
    from farm.workflow.replaying import replay as replay
    from farm.workflow.reporting import report as report
    from farm.workflow.running import run as run
    from farm.workflow.study import study as study

_HOMES = {
    "FarmError": "errors",
    "InputError": "errors",
    "NoPathError": "errors",
    "RunError": "errors",
    "SDE": "models.sde",
    "double_well": "models.builtin",
    "maier_stein": "models.builtin",
    "open": "workflow.opening",
    "run": "workflow.running",
    "Reactions": "models.reactions",
    "Stepper": "models.stepper",
    "OpenMM": "models.openmm",
    "LAMMPS": "models.lammps",
    "Program": "models.program",
    "plan": "workflow.planning",
    "replay": "workflow.replaying",
    "study": "workflow.study",
    "paths": "workflow.mechanism",
    "path_average": "analysis.averages",
    "path_density": "analysis.averages",
    "committors": "workflow.mechanism",
    "shoot": "workflow.mechanism",
    "stationary": "workflow.distribution",
    "report": "workflow.reporting",
}
_MODULES = ("plots", "theory")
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
