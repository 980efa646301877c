"""From the commands that LAMMPS ran to what a trial must give again, or to the reason why none can go on from them."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from farm.engines.kick import Kick
from farm.engines.lammps import styles, timing
from farm.engines.lammps.history import PAIR, History, Key, with_coefficients
from farm.engines.lammps.script import Command
from farm.engines.lammps.styles import Line, style_of
from farm.errors import InputError
from farm.hosting.inputs import read_text
from farm.notices import Notice, notice
from farm.order.plumed_bridge.reading import bias_with_memory

WITHOUT_NOISE = (
    "Add kick = { temperature = …, every = …, keep = … } to the model, or give the script a stochastic thermostat, "
    "as in `fix bath all langevin 1.0 1.0 1.0 ${seed}`."
)
_BEFORE_THE_BOX = ("package", "suffix", "processors", "plugin", "python")
_NOT_IN_RESTART = re.compile(r"hybrid|table|lepton|bpm/|spherical")
"""Bonded styles whose coefficients a restart file lacks."""
_EXTRA_VALUES = ("ellipsoid", "line", "tri", "body", "sp", "spin", "peri", "electron", "rho", "dpd")
_THERMO_KEYS = ("norm", "temp", "press", "lost", "lost/bond")
_GROWING_COLVARS = re.compile(
    r"^[^#\n]*?\b((?:metadynamics|abf|abmd|alb|opes_metad)(?=\s*\{)|targetCenters|targetForceConstant)", re.M | re.I
)
_ADDS_ENERGY = re.compile(r"fix_modify .* energy |fix \S+ \S+ (plumed|colvars) ")
_ENERGY = re.compile(r"\b(pe|c_thermo_pe|etotal|enthalpy|econserve)\b")
_WRAPPING = re.compile(r"group\s|fix\s+\S+\s+\S+\s+(?!\s|store/state).*\b(v_|region\b)")
_BOX = re.compile(r"\b(l[xyz]|[xyz](lo|hi|su?)|cell\w+|vol|density|enthalpy|p[xyz]{2}|bin|voronoi|rdf)\b|press")
_MOTION = re.compile(r"\b([vf][xyz]|ke|stress|temp|vcm|fcm)\b")
"""A dynamic group sees these in the middle of a time step, and a restore shows it those at the end."""
_MEASURED = re.compile(r"\b(temp|press|[pk]e|etotal|c_thermo_\w+)\b")
_SAME_TEMPERATURE = 1e-3
"""The share by which a kick's temperature may differ from a thermostat's, for rounding."""


@dataclass(frozen=True)
class Setup:
    """What trials need to know of a script. It is found once and sent to all workers, so that they agree."""

    script: list[str]  # every command that ran
    variables: list[str]  # those among them that make and change variables
    closing: list[str]  # what takes the script's output away
    renewals: list[Line]  # what gives fresh noise
    before_restart: list[str]  # what a restart file lacks
    after_restart: list[Line]
    stale: list[Line]  # renewals whose noise a restart file would put back
    fixes: list[Command]
    remembers: bool  # more than the atoms and the box
    grows: bool  # its restart data
    approximate: bool  # a new `run` goes on only to some tolerance
    respa: bool
    period: int  # time steps in which swaps and averages repeat
    averages: bool  # λ or a region reads an average over time steps
    moving_groups: bool
    group_period: int  # time steps in which dynamic groups are renewed
    reads_wrapping: bool  # λ or a region reads what a new `run` works out from the atoms once they are back in the box
    reads_box: bool
    comparable: bool  # a restore should give back λ and the regions' variables at once
    anchored: list[Command]  # computes that keep their first result
    lazy_lists: bool  # neighbour lists may be out of date, and a new `run` then finds more pairs
    fix_energies: bool  # the potential energy may include that of a fix
    uses_time: bool
    other_clocks: list[Notice]
    notes: list[Notice]


def _thermo_settings(history: History) -> list[Command]:
    """List the `thermo_modify` settings that change the value of a keyword such as `pe`, and not just its printing."""
    return [
        Command(f"thermo_modify {key} {value}", command.place)
        for command in history.things.get(("thermo", ""), [])
        for key, value in pairwise(command.words)
        if command.words[0] == "thermo_modify" and key in _THERMO_KEYS
    ]


def _period(fixes: list[Command], every: int) -> int:
    """Find the time steps in which all swaps and averages repeat. Refuse any whose period does not divide `every`."""
    period = 1
    for fix in fixes:
        style = style_of(fix)
        at = 4 if style in ("atom/swap", "mol/swap") else 6 if style.startswith("ave/") else None
        if at and every % (own := int(fix.words[at])):
            raise InputError(
                f"{fix.place}: fix {style} acts every {own} time steps, and `every` is {every}. Each trial restarts "
                "its count. Make `every` a multiple of that."
            )
        period = math.lcm(period, own if at else 1)
    return period


def _group_period(commands: list[Command], every: int) -> int:
    """Find the time steps in which all dynamic groups are renewed. Refuse any whose period does not divide `every`."""
    period = 1
    for group in commands:
        if group.words[0] == "group" and (own := dict(zip(group.words[4::2], group.words[5::2], strict=False))):
            if every % (steps := int(own.get("every", 1))):
                raise InputError(
                    f"{group.place}: the group {group.words[1]} is renewed every {steps} time steps, and `every` is "
                    f"{every}. Each trial renews it at once. Make `every` a multiple of that."
                )
            period = math.lcm(period, steps)
    return period


def _refuse_growing_bias(fix: Command) -> None:
    words, found = fix.words, None
    if "plumedfile" in words[:-1]:
        action = bias_with_memory(Path(words[words.index("plumedfile") + 1]), fix.place)
        found = action and f"{action.place} has {action.name}"
    elif style_of(fix) == "colvars" and Path(words[4]).is_file():
        bias = _GROWING_COLVARS.search(read_text(Path(words[4]), fix.place))
        found = bias and f"{words[4]} has {bias[1]}"
    if found:
        raise InputError(
            f"{fix.place}: {found}, a bias that depends on the past, which a trial cannot take along. A rate needs "
            "dynamics that stay the same: take it out, or use a fixed bias."
        )


def _kick_notes(lammps: Any, kick: Kick, history: History, commands: list[Command]) -> list[Notice]:
    """Warn if the kick's temperature is not that of each thermostat among the `commands`."""
    for command, given in timing.thermostats(commands):
        formulas = history.reached([Command(f"variable _ equal {given}", command.place)])
        fixed = all(each.words[0] == "variable" and each.words[2] not in ("atom", "atomfile") for each in formulas)
        if fixed and not timing.reads_clock(formulas) and not any(_MEASURED.search(each.text) for each in formulas):
            if math.isclose(temperature := lammps.eval(given), kick.temperature, rel_tol=_SAME_TEMPERATURE):
                continue
            given = f"{temperature:g}"
        return [notice("lammps_kick", place=command.place, thermostat=given, kick=kick.temperature)]
    return []


def _lazy_lists(ran: list[Command]) -> bool:
    """Whether LAMMPS has been told not to check at every time step that its neighbour lists still hold."""
    given = dict(pair for command in ran if command.words[0] == "neigh_modify" for pair in pairwise(command.words))
    prompt = {"delay": ("0", "1"), "every": ("1",), "check": ("yes", "on", "true"), "once": ("no", "off", "false")}
    return any(given.get(key, values[0]) not in values for key, values in prompt.items())


def _check_kick(fixes: list[Command], renewals: list[Line], respa: bool) -> None:
    """Refuse a kick that would move nothing, or that rigid bodies or constraints would not survive."""
    if not any(styles.INTEGRATES.fullmatch(style_of(fix)) for fix in fixes):
        raise InputError(
            "A kick would move nothing: the script leaves no fix in force that moves atoms by their velocities. Add "
            "one, such as fix nve or nvt."
        )
    held = [fix for fix in fixes if style_of(fix).startswith(("rigid", "shake", "rattle"))]
    if held and (noisy := [line for line in renewals if line.seeded]):
        raise InputError(
            f"{noisy[0].place} has noise of its own, which a kick would disturb, since it sets up fix "
            f"{style_of(held[0])} anew. Leave out `kick`: these dynamics do not need it."
        )
    for fix in held:
        if respa or re.search(r"\breinit\s+(no|off|false|0)\b", fix.text):
            cause = "run_style respa" if respa else "`reinit no`"
            raise InputError(f"{fix.place}: with {cause}, a kick cannot respect fix {style_of(fix)}. Take that out.")


def _rigid_notes(fixes: list[Command], dt: float) -> list[Notice]:
    """Warn if a rigid body's Langevin damping time is under 100 time steps, so that restoring cools it."""
    dampings = [float(fix.words[fix.words.index("langevin", 3) + 3]) for fix in fixes if "langevin" in fix.words[3:]]
    if not dampings or min(dampings) >= 99.9 * dt:
        return []
    return [notice("lammps_rigid", cooling=dt / min(dampings))]


def _lacking_in_restart(history: History, used: list[Command], lammps: Any) -> list[Key]:
    """List the things that a restart file lacks, and that the dynamics or λ use."""
    lacking = []
    for key, commands in history.things.items():
        kind, name = key
        if kind in ("fix", "compute"):
            defined = commands[0].words[0] == kind
            wanted = commands[0] in used if defined else lammps.has_id(kind, name)
        elif kind in ("bond", "angle", "dihedral", "improper"):
            wanted = any(text.startswith(f"{kind}_style") and _NOT_IN_RESTART.search(text) for text, *_ in commands)
        else:
            wanted = kind not in ("variable", "thermo") or commands[0].words[2:3] == ["atomfile"]
        if wanted:
            lacking.append(key)
    return lacking


def set_up(lammps: Any, ran: list[Command], formulas: list[str], every: int, kick: Kick | None) -> Setup:
    """Work out the `Setup` from the commands that `ran`, or refuse them. Each reading evaluates the `formulas`."""
    history = History(list(with_coefficients(ran)))
    every_fix, pair, thermo = history.of_kind("fix"), history.things.get(PAIR, []), _thermo_settings(history)
    moving = [name for name, fix in every_fix.items() if not styles.OUTPUT.fullmatch(style_of(fix))]
    acting = history.reached([*(each for name in moving for each in history.things["fix", name]), *pair])
    read = history.reached([Command(f"variable _ equal {each}", "order") for each in formulas])
    used = [*acting, *read, *history.reached([*thermo, *history.of_kind("group").values()])]
    fixes = [fix for fix in every_fix.values() if fix in used]
    for fix in fixes:
        styles.check_fix(fix)
        _refuse_growing_bias(fix)
    timing.check_steady(acting)
    pair_styles = [command for command in pair if command.words[0] == "pair_style"]
    if not pair_styles and styles.is_noisy_pair(style := lammps.extract_global("pair_style") or "none"):
        raise InputError(
            f"pair_style {style} comes from a restart file with its old seed, so trials could not get fresh noise. "
            "Give the pair_style command after read_restart."
        )
    rigid = any(style_of(fix).startswith("rigid") for fix in fixes)

    def line(command: Command, as_it_ran: bool = False) -> Line:
        if as_it_ran or command in pair_styles[:-1]:
            return Line(command.text, command.text, command.place)
        return Line.of(command, frictionless=rigid)

    def renewing(keys: list[Key]) -> list[Line]:
        lines = ([line(command) for command in history.things[key]] for key in keys)
        return [each for own in lines if any(it.seeded for it in own) for each in own]

    needed = _lacking_in_restart(history, used, lammps)
    renewals = renewing([key for key in needed if key[0] in ("fix", "pair")])
    if not (kick or renewals):
        raise InputError(
            "The dynamics have no noise: no fix or pair style that the script leaves in force draws random numbers, "
            f"so all trials from a point would be the same. {WITHOUT_NOISE}"
        )
    respa = lammps.extract_global("respa_levels") is not None
    if kick:
        _check_kick(fixes, renewals, respa)

    again = history.in_order(needed)
    names = set(map(style_of, fixes))
    names |= {styles.bare(word) for each, _ in again if "_style" in each.words[0] for word in each.words}
    unused = [f"unfix {name}" for name, fix in every_fix.items() if fix not in used]
    unused += [f"uncompute {name}" for name, compute in history.of_kind("compute").items() if compute not in used]
    printing = history.things.get(("thermo", ""), [])
    plain_thermo = ["thermo_style one", *(each.text for each in thermo)] if printing else []
    grows = any(map(styles.GROWS.fullmatch, names))
    after_the_box = [line(each, placeholder) for each, placeholder in again if each.words[0] not in _BEFORE_THE_BOX]
    texts = {each: " ".join(each.words) for commands in history.things.values() for each in commands}
    bonded = history.things.get(("bond", ""), [])
    rescaled = any(map(styles.NOSE_HOOVER.fullmatch, names)) and any(map(styles.RESCALES.fullmatch, names))
    fix_energies = any(map(_ADDS_ENERGY.match, texts.values()))
    averages = any(each.words[0] == "fix" and style_of(each).startswith("ave/") for each in read)
    selecting = history.reached([each for each in read if each.words[0] == "group"])
    notes = _rigid_notes(fixes, lammps.extract_global("dt")) if rigid else []
    return Setup(
        script=[command.text for command in ran],
        variables=[each.text for each in ran if each.words[0] in ("variable", "next") and "atomfile" not in each.words],
        closing=[*(f"undump {dump}" for dump in lammps.available_ids("dump")), *plain_thermo, *unused],
        renewals=renewals,
        before_restart=[each.text for each, _ in again if each.words[0] in _BEFORE_THE_BOX],
        after_restart=[*after_the_box, *map(line, thermo)],
        stale=renewing([("fix", fix.words[1]) for fix in fixes if styles.SEED_IN_RESTART.fullmatch(style_of(fix))]),
        fixes=fixes,
        remembers=grows
        or any(map(styles.REMEMBERS.fullmatch, map(style_of, fixes)))
        or any(styles.CHANGING.match(texts[each]) for each in (*fixes, *bonded))
        or any(lammps.extract_setting(f"{kind}_flag") == 1 for kind in _EXTRA_VALUES),
        grows=grows,
        approximate=respa
        or rescaled
        or any(map(styles.APPROXIMATE.fullmatch, names))
        or ("kspace", "") in history.things
        or any(each.words[0] in ("package", "suffix") for each, _ in again),
        respa=respa,
        period=_period(fixes, every),
        averages=averages,
        moving_groups=any(each.words[0] == "group" for each in acting),
        group_period=_group_period([*acting, *read], every),
        reads_wrapping=any(_WRAPPING.match(it.text) or (fix_energies and _ENERGY.search(it.text)) for it in read),
        reads_box=any(_BOX.search(each.text) for each in read),
        comparable=not (averages or timing.reads_clock(read) or any(_MOTION.search(it.text) for it in selecting)),
        anchored=[each for each in (*acting, *read) if styles.ANCHORED.match(texts.get(each, ""))],
        lazy_lists=_lazy_lists(ran),
        fix_energies=fix_energies,
        uses_time=timing.uses_time(acting),
        other_clocks=list(timing.other_clocks(acting, read)),
        notes=notes + (_kick_notes(lammps, kick, history, [*fixes, *pair_styles[-1:]]) if kick else []),
    )
