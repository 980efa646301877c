"""The methods, by name. To add one, write its file and list it here."""

from farm.methods.base import Method
from farm.methods.branched_growth import BranchedGrowth
from farm.methods.brute_force import BruteForce
from farm.methods.calibration import Calibration
from farm.methods.design import Design
from farm.methods.ffs import FFS
from farm.methods.rosenbluth import Rosenbluth
from farm.methods.schedule import Schedule, schedule
from farm.models.base import Model

DEFAULT, BRUTE_FORCE = FFS(), BruteForce()
METHODS: dict[str, Method] = {each.name: each for each in (DEFAULT, BranchedGrowth(), Rosenbluth(), BRUTE_FORCE)}


def schedule_for(model: Model, design: Design, calibration: Calibration, points: int, block: int) -> Schedule:
    return schedule(model, design, calibration, points, METHODS[design.method].fires_trials, not block)
