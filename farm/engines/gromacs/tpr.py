"""Makes the run input (.tpr) of a trial: with grompp, or far faster by writing into one that grompp made.

The format is not documented. So the places are found by looking for known values, and are used only if writing to them
gives what grompp gives.
"""

import hashlib
import itertools
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.engines.gromacs.command import Gmx
from farm.engines.gromacs.formats import Snapshot, as_edr, as_trr
from farm.engines.gromacs.mdp import Parameters


class Beginning(NamedTuple):
    snapshot: Snapshot
    seed: int
    origin: float  # the time at step 0


class Sources(NamedTuple):
    """All that grompp needs."""

    parameters: Parameters
    files: dict[str, tuple[str, bytes]]  # by grompp's flag: a suffix, and the contents

    def compiled(self, gmx: Gmx, beginning: Beginning) -> bytes:
        """Run grompp, and return the run input of a trial with this beginning."""
        snapshot, seed, origin = beginning
        changes = {"ld-seed": seed, "init-step": snapshot.step, "tinit": repr(origin)}
        files = self.files | {"-f": (".mdp", bytes(self.parameters.changed(changes)))}
        files["-t"] = ".trr", as_trr(snapshot, gmx.real)
        if self.parameters.has_box_speed:
            files["-e"] = ".edr", as_edr(snapshot.box_speed, gmx.real)
        words = [
            word for flag, (suffix, data) in files.items() for word in (flag, _scratch_file(gmx, flag + suffix, data))
        ]
        # The user has seen the warnings already.
        gmx.call("grompp", *words, "-o", "farm-made.tpr", "-po", "farm-made.mdp", "-maxwarn", 10**6)
        return (gmx.folder / "farm-made.tpr").read_bytes()


def _scratch_file(gmx: Gmx, name: str, data: bytes) -> Path:
    (path := gmx.folder / f"farm{name}").write_bytes(data)
    return path


def _boxes(snapshot: Snapshot, parameters: Parameters, real: str) -> Array:
    """Stack the box, the shape that a barostat keeps, and the box's speed, as grompp rounds them."""
    box, shape, speed = boxes = np.array([snapshot.box, np.zeros((3, 3)), snapshot.box_speed], real)
    if parameters.choice("pcoupl") != "no":
        kept = np.s_[1:, : {"isotropic": 3, "semiisotropic": 2}.get(parameters.choice("pcoupltype", "isotropic"), 0)]
        shape[kept] = box[kept] / box[0, 0]
        if parameters.has_box_speed:
            speed[kept] = speed[0, 0] * shape[kept]
    return boxes


def _fields(beginning: Beginning, parameters: Parameters, real: str) -> list[bytes]:
    """List the bytes in which trials' run inputs differ: the boxes, the atoms, the seed, the step and the time."""
    snapshot, seed, origin = beginning
    moving = [] if parameters.choice("integrator") == "bd" else [snapshot.velocities]
    return [
        _boxes(snapshot, parameters, real).tobytes(),
        np.concatenate([snapshot.positions, *moving]).astype(real).tobytes(),
        struct.pack(">q", seed),
        struct.pack(">q", snapshot.step),
        struct.pack(">d", origin),
    ]


class Template(NamedTuple):
    data: bytes
    places: list[int]
    parameters: Parameters
    real: str

    def filled(self, beginning: Beginning) -> bytes:
        """Make a trial's run input, by writing its beginning into the template's `places`."""
        data = bytearray(self.data)
        for place, field in zip(self.places, _fields(beginning, self.parameters, self.real), strict=True):
            data[place : place + len(field)] = field
        return bytes(data)


def proven_template(sources: Sources, gmx: Gmx, first: Snapshot, other: Beginning) -> Template | None:
    """Make a template from `first`. Return it if it gives grompp's own file for `other`, and otherwise None."""
    marked = Beginning(first._replace(step=0x1A2B3C4D5E), 0x5A6B7C8D9EAFB0C1, 0.7390851332151607)
    data = sources.compiled(gmx, marked)
    fields = _fields(marked, sources.parameters, gmx.real)
    if any(data.count(field) != 1 for field in fields):
        return None
    template = Template(data, [data.index(field) for field in fields], sources.parameters, gmx.real)
    expected, filled = sources.compiled(gmx, other), template.filled(other)
    if expected == filled:
        return template
    # grompp fits rlist to the positions, as mdrun does again; and some versions write an unused number at random.
    written = zip(template.places, map(len, fields), strict=True)
    if len(expected) == len(filled) and all(expected[at : at + size] == filled[at : at + size] for at, size in written):
        return template if dump_hash(gmx, expected) == dump_hash(gmx, filled) else None
    return None


def dump_hash(gmx: Gmx, tpr: bytes, first: bytes = b"", stop: bytes = b"\0") -> bytes:
    """Hash what `gmx dump` shows of a run input, but for rlist, from the line that begins `first` up to `stop`."""
    digest = hashlib.sha256()
    with gmx.call("dump", "-s", _scratch_file(gmx, "-compared.tpr", tpr)).open("rb") as lines:
        rest = itertools.dropwhile(lambda line: not line.startswith(first), lines)
        digest.update(next(rest))
        for line in itertools.takewhile(lambda line: not line.startswith(stop), rest):
            digest.update(b"" if line.split()[:1] == [b"rlist"] else line)
    return digest.digest()
