"""What is known of LAMMPS's fix and pair styles: where their seeds are, and which a trial cannot continue.

These tables save time and give better messages. What they miss, the proof finds.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from farm.engines.lammps.script import SEED_MARK, Command, quoted_words
from farm.errors import InputError


class _Noise(NamedTuple):
    """Where a style's seeds and temperatures stand among a command's words, counted from the style or `keyword`."""

    seeds: tuple[int, ...]
    temperatures: tuple[int, ...] = ()
    keyword: str | None = None


_FIX_NOISE = {
    r"langevin(/eff)?|temp/cs(vr|ld)|nve/dotc/langevin|gjf|gld": _Noise((4,), (1, 2)),
    r"gle|ffl": _Noise((4,), (2, 3)),
    r"langevin/drude": _Noise((3, 6), (1, 4)),
    r"langevin/spin": _Noise((3,), (1,)),
    r"brownian.*": _Noise((2,), (1,)),
    r"rigid.*": _Noise((4,), (1, 2), "langevin"),
    r"tfmc|atom/swap": _Noise((3,)),
    r"mol/swap": _Noise((5,)),
    r"bond/swap|wall/flow|pafi": _Noise((4,)),
    r"bond/(create|break).*": _Noise((2,), (), "prob"),
    r"wall/reflect/stochastic": _Noise((2,)),
}
_PAIR_NOISE = {
    r"dpd(/ext|/fdt|/coul/slater/long)?|[mt]dpd": _Noise((3,), (1,)),
    r"dpd(/ext)?/tstat": _Noise((4,), (1, 2)),
    r"brownian(/poly)?": _Noise((7,), (6,)),
    r"edpd|dpd/fdt/energy|dsmc": _Noise((2,)),
}
_REFUSED = {
    r"gcmc|deposit|evaporate|pour|append/atoms|charge/regulation|bond/react": "adds or removes atoms",
    r"deform.*|wall/piston": "moves the box on a clock that every `run` starts again",
    r"press/langevin|ttm.*|qtb|qbmsst|pimd.*|srd|lb/.*|sgcmc|controller|hyper/.*": (
        "has variables or a random state of its own that a restart file does not renew"
    ),
}

OUTPUT = re.compile(r"ave/.*|print|halt|vector|store/state|widom")
REMEMBERS = re.compile(
    r"(rigid/|tg)?(nvt|npt|nph).*|bocs|msst|gl[ed]|ffl|colvars|plumed|dt/reset|(atom|mol)/swap|ave/.*|vector|set"
)
CHANGING = re.compile(r"bond_style .*\bquartic\b|fix \S+ \S+ store/state 0*[1-9]")
"""Other commands by which a run changes what only restart data hold."""
ANCHORED = re.compile(r"compute \S+ \S+ (voronoi/atom .*\boccupation|chunk/atom (?!molecule|type).*\bids once)\b")
"""These keep their first result, and restart data lack it."""
GROWS = re.compile(r"gran/.*|granular|bpm/.*|wall/gran.*|bond/(create|break|swap).*|colvars")
"""Their restart data change in size."""
SEED_IN_RESTART = re.compile(r"temp/cs(vr|ld)|(atom|mol)/swap")
APPROXIMATE = re.compile(r"shake|rattle|qeq.*|acks2.*|electrode/.*|polarize/.*|rigid/n(vt|pt|ph).*")
"""Each `run` sets these up anew, to a tolerance."""
NOSE_HOOVER = re.compile(r"(tg)?(nvt|npt|nph).*|bocs")
RESCALES = re.compile(r"temp/.*|momentum.*|heat|ehex")
"""These act after a Nosé-Hoover fix has noted the temperature for its next half step. A new `run` notes it again."""
INTEGRATES = re.compile(r"(tg)?(nve|nvt|npt|nph)(?!/noforce).*|rigid.*|bocs|msst|gl[ed]|ffl|gjf")
_FAINT, _ENDLESS = "1e-30", "1e30"


def bare(style: str) -> str:
    """Strip an accelerator's suffix, such as /omp or /gpu, from a style."""
    return re.sub(r"/(omp|gpu|opt|intel|kk(/host|/device)?)$", "", style)


def style_of(fix: Command) -> str:
    return bare(fix.words[3])


def _noises(words: list[str]) -> Iterator[tuple[int, _Noise]]:
    """Yield each noisy style in a command: the place of the word from which its `_Noise` counts, and that `_Noise`."""
    places = range(1, len(words)) if words[0] == "pair_style" else [3] if words[0] == "fix" else []
    for at in places:
        for styles, noise in (_FIX_NOISE if words[0] == "fix" else _PAIR_NOISE).items():
            if re.fullmatch(styles, bare(words[at])) and (not noise.keyword or noise.keyword in words[at:]):
                yield words.index(noise.keyword, at) if noise.keyword else at, noise


def is_noisy_pair(style: str) -> bool:
    return any(_noises(["pair_style", style]))


class Line(NamedTuple):
    """A command that trials give again, with SEED_MARK for each seed."""

    text: str
    noise_off: str  # the same at a temperature of nearly 0, where that takes the noise away
    place: str

    @classmethod
    def of(cls, command: Command, frictionless: bool = False) -> "Line":
        """Mark a command's seeds, and write its form without noise. If `frictionless`, that has no Langevin drag."""
        words = quoted_words(command.marked or command.text)
        noise_off = list(words)
        for at, noise in _noises(list(words)):
            for offset in noise.seeds:
                words[at + offset] = noise_off[at + offset] = SEED_MARK
            for offset in noise.temperatures:
                noise_off[at + offset] = _FAINT
            if frictionless and words[at] == "langevin":
                noise_off[at + 3] = _ENDLESS
        return cls(" ".join(words), " ".join(noise_off), command.place)

    @property
    def seeded(self) -> bool:
        return SEED_MARK in self.text


def check_fix(fix: Command) -> None:
    """Refuse a fix that a trial cannot continue."""
    style, words = style_of(fix), fix.words
    why = next((why for styles, why in _REFUSED.items() if re.fullmatch(styles, style)), None)
    if style.startswith("rigid") and "infile" in words:
        why = "takes its bodies from a file, and not from the atoms"
    if style == "gjf" and "vfull" not in words:
        why = "hides the velocities that it goes on from, unless it has `vel vfull`"
    if why:
        raise InputError(
            f"{fix.place}: fix {style} {why}, so a trial cannot continue it. Unfix it before the script ends, or use "
            "another fix."
        )
