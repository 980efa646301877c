"""The user's run parameters: what cannot be restored, what needs the time, and the settings that farm takes over."""

import math
import re
from collections.abc import Mapping
from typing import Any

from farm.errors import InputError

WITHOUT_NOISE = "Set integrator = sd, or tcoupl = v-rescale, with a positive ref-t."
_INSTEAD = "Use tcoupl = v-rescale, which samples the same ensemble, or integrator = sd."
_OLD_NAMES = {"unconstrainedstart": "continuation", "nstxtcout": "nstxoutcompressed"}
_OFF = ("", "no", "false")
_NOT_RESTORED = {
    "awh": "its bias remembers the past",
    "simulated-tempering": "its weights and temperature are in no frame",
    "swapcoords": "its count of past swaps is in no frame",
    "rotation": "its reference remembers the past",
    "colvars-active": "its biases may remember the past",
    "density-guided-simulation-adaptive-force-scaling": "its force constant remembers the past",
    "disre-tau": "its running average is in no frame",
    "orire-tau": "its running average is in no frame",
    "delta-lambda": "it makes the potential depend on the steps that a run has taken",
    "deform": "it makes the box depend on the steps that a run has taken",
}
_NEEDS = {
    "disre-tau": "disre",
    "orire-tau": "orire",
    "delta-lambda": "free-energy",
    "density-guided-simulation-adaptive-force-scaling": "density-guided-simulation-active",
}
"""Settings that count only if another is on."""


def _normalised(word: str) -> str:
    """Drop case, dashes and underscores from a key or a choice, since GROMACS ignores them."""
    return re.sub(r"[-_]", "", word.strip().lower())


def _key_of(line: str) -> str:
    key = _normalised(line.partition("=")[0])
    return _OLD_NAMES.get(key, key)


def _is_on(value: str) -> bool:
    """Whether an .mdp value switches something on: it has a number other than 0, or is a word other than "no"."""
    try:
        return any(map(float, value.split()))
    except ValueError:
        return _normalised(value) not in _OFF


class Parameters:
    """The lines of an .mdp file. They keep their numbers, so that grompp's messages point to the right ones."""

    def __init__(self, text: str, name: str) -> None:
        # `splitlines` would also end a comment at a form feed and its like, and make a setting of the rest.
        lines = re.split(r"\r\n?|\n", text.removesuffix("\n"))
        self.name, self._lines = name, [line.partition(";")[0].strip() for line in lines]
        pairs = ((_key_of(line), " ".join(line.partition("=")[2].split())) for line in self._lines)
        self.values = {key: value for key, value in pairs if value}

    def get(self, key: str, default: str = "") -> str:
        return self.values.get(_normalised(key), default)

    def choice(self, key: str, default: str = "no") -> str:
        """Give a key's value in lower case and without dashes or underscores, ready to be compared."""
        return _normalised(self.get(key, default))

    def changed(self, changes: Mapping[str, Any]) -> "Parameters":
        """Copy the parameters with some values changed. A value of None takes the key out."""
        dropped = set(map(_key_of, changes))
        lines = ["" if _key_of(line) in dropped else line for line in self._lines]
        lines += [f"{key} = {value}" for key, value in changes.items() if value is not None]
        return Parameters("\n".join(lines), self.name)

    def __bytes__(self) -> bytes:
        return "".join(f"{line}\n" for line in self._lines).encode()

    def _pull_settings(self, ending: str) -> dict[str, str]:
        """Collect the setting pull-coordN-`ending` of each pull coordinate N that is in use."""
        count = self.get("pull-ncoords", "1") if _is_on(self.get("pull")) else "0"
        # If the count cannot be read here, grompp may still read it. Then every coordinate counts.
        last = int(count) if re.fullmatch(r"\+?[0-9]{1,9}", count) else math.inf
        numbers = (match[1] for key in self.values if (match := re.fullmatch(rf"pullcoord([0-9]+){ending}", key)))
        keys = (f"pull-coord{number}-{ending}" for number in numbers if float(number) <= last)
        return {key: self.get(key) for key in keys}

    @property
    def has_box_speed(self) -> bool:
        return self.choice("pcoupl") == "parrinellorahman"

    @property
    def uses_time(self) -> bool:
        fields = (self.get(f"electric-field-{axis}").split() for axis in "xyz")
        return (
            any(map(_is_on, [*self.get("annealing").split(), *self._pull_settings("rate").values()]))
            or any(re.search(r"\bt\b", each) for each in self._pull_settings("expression").values())
            or any(_is_on(" ".join(field[1::2])) for field in fields)
        )

    def _refusal(self, key: str, reason: str) -> InputError:
        return InputError(f"{self.name} has {key} = {self.get(key)}. {reason}")

    def check(self) -> None:
        """Refuse what a trial could not continue. Misspelt choices are left to grompp."""
        integrator, thermostat = self.choice("integrator", "md"), self.choice("tcoupl")
        if integrator not in ("md", "mdvv", "sd", "bd"):
            raise self._refusal("integrator", "Trials need one of md, md-vv, sd and bd.")
        if integrator in ("md", "mdvv"):
            if thermostat == "nosehoover":
                raise self._refusal("tcoupl", f"It has no noise, and a frame does not hold its variables. {_INSTEAD}")
            if thermostat.startswith("andersen"):
                raise self._refusal("tcoupl", f"Its seed is fixed, so all trials would get the same noise. {_INSTEAD}")
            if thermostat in ("no", "berendsen", "yes"):
                raise InputError(
                    f"The dynamics of {self.name} have no noise, so all trials from a point would be the same. "
                    f"{WITHOUT_NOISE}"
                )
        if self.choice("pcoupl") == "mttk" or (self.has_box_speed and integrator == "mdvv"):
            raise self._refusal("pcoupl", "With md-vv, a trial cannot restore its variables. Use pcoupl = C-rescale.")
        if self.choice("pbc") == "screw":
            raise self._refusal("pbc", "Positions in such a box cannot be unwrapped. Use xyz or xy.")
        if self.choice("free-energy") == "expanded":
            raise self._refusal("free-energy", "A trial cannot restore its weights. Stay at one lambda state.")
        for key, reason in _NOT_RESTORED.items():
            if _is_on(self.get(key)) and _is_on(self.get(_NEEDS.get(key, key))):
                raise self._refusal(key, f"A trial cannot continue that, since {reason}. Take it out.")
        for key, value in self._pull_settings("start").items():
            if _is_on(value):
                raise self._refusal(
                    key,
                    "Each start would get a potential of its own. Set it to no, and add the value at the start, which "
                    f"grompp prints, to {key.removesuffix('start')}init.",
                )


def output(parameters: Parameters, every: int) -> dict[str, Any]:
    """List the .mdp changes that make mdrun write a frame at each reading without end, and as little else as may be."""
    silent = "nstfout nstlog nstenergy nstxout-compressed nstdisreout nstorireout nstdhdl".split()  # noqa: SIM905
    changes = dict.fromkeys(silent, 0) | {"nsteps": -1, "nstxout": every, "nstvout": every, "simulation-part": None}
    if _is_on(parameters.get("pull")):
        changes |= {"pull-nstxout": 0, "pull-nstfout": 0}
    return changes | ({"nstenergy": every, "nstcalcenergy": every} if parameters.has_box_speed else {})
