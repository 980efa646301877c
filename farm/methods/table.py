"""The methods, by name. To add one, write its file and list it here."""

from farm.methods.base import Method
from farm.methods.branched_growth import BranchedGrowth
from farm.methods.brute_force import BruteForce
from farm.methods.ffs import FFS
from farm.methods.rosenbluth import Rosenbluth

DEFAULT, BRUTE_FORCE = FFS(), BruteForce()
METHODS: dict[str, Method] = {each.name: each for each in (DEFAULT, BranchedGrowth(), Rosenbluth(), BRUTE_FORCE)}
