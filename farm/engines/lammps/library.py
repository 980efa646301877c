"""Starts the LAMMPS library in this process, and turns its errors into ours."""

import contextlib
import ctypes
import importlib.metadata
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from farm.errors import FarmError, InputError, RunError
from farm.hosting.server import MPI_ON_ONE_NODE

HOW_TO_GET = (
    "Install LAMMPS of 2025 or later with its Python module: from conda-forge, as environment.yml in the ffs-farm "
    "folder does, or from your own build. pip install '.[lammps]' there gives a build by a third party."
)
_OPTIONS = "-k", "-kokkos", "-sf", "-suffix", "-pk", "-package"
_SUFFIXES = "gpu", "intel", "kk", "omp", "opt", "hybrid"


@contextlib.contextmanager
def explained(doing: str, remedy: str = "") -> Iterator[None]:
    """Turn an exception from LAMMPS into a RunError that says what it was `doing`, and adds the `remedy`."""
    try:
        yield
    except FarmError:
        raise
    except Exception as error:
        text = re.sub(r"\s*\(\S*src/[^)]*\)|\s*For more information see \S+", "", str(error)).strip()
        raise RunError(f"LAMMPS failed {doing}: {text}\n{remedy}".strip()) from None


def _load_mpi_wheel() -> None:
    """Load the library of the mpich wheel, which the LAMMPS wheel links to and the loader does not find."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files("mpich") or ():
            if file.name in ("libmpi.so.12", "libmpi.12.dylib"):
                ctypes.CDLL(str(file.locate()), ctypes.RTLD_GLOBAL)


def checked_arguments(given: Any) -> list[str]:
    """Check the user's command-line options, which may only choose how LAMMPS computes."""
    example = '["-k", "on", "g", "1", "-sf", "kk"]'
    if not isinstance(given, list | tuple) or not all(type(word) in (str, int, float) for word in given):
        raise InputError(f"arguments must be a list of words, such as {example}, not {given!r:.60}.")
    words = [word for each in given for word in str(each).split()]
    for number, word in enumerate(words):
        if (number == 0 or re.match("-[a-zA-Z]", word)) and word not in _OPTIONS:
            raise InputError(
                f"arguments takes -kokkos, -suffix and -package, as in {example}, and not {word!r}. Give the script "
                "and its `variables` to the model itself."
            )
        # LAMMPS would take any word, find no styles that end so, and run without them.
        if number and words[number - 1] in ("-sf", "-suffix") and word not in _SUFFIXES:
            raise InputError(f"arguments: the suffix must be one of {', '.join(_SUFFIXES)}, not {word!r}.")
    return words


def start(variables: dict[str, str], ranks: int, arguments: Sequence[str] = ()) -> Any:
    """Start a quiet LAMMPS instance with these `-var` variables, and check that it runs on so many ranks."""
    if ranks == 1:
        # One rank must not join the MPI job of a surrounding srun.
        for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_"))]:
            del os.environ[name]
    # Every trial opens PLUMED's output anew, and it gives up at the hundredth backup.
    os.environ.update(MPI_ON_ONE_NODE, PLUMED_MAXBACKUP="0")
    flags = ["-log", "none", "-screen", "none", "-nocite", *arguments]
    for pair in variables.items():
        flags += ["-var", *pair]
    with explained(
        "to start", "Check `arguments`, and that this LAMMPS has their package." if arguments else HOW_TO_GET
    ):
        import lammps

        os.environ.setdefault("LAMMPS_POTENTIALS", str(Path(lammps.__file__).parent / "share/lammps/potentials"))
        try:
            instance = lammps.lammps(cmdargs=list(flags))
        except OSError:
            # Not before, since it would take the place of the MPI that another build was made for.
            _load_mpi_wheel()
            instance = lammps.lammps(cmdargs=list(flags))
    if (size := instance.extract_setting("world_size")) != ranks:
        raise RunError(
            f"ranks is {ranks}, and LAMMPS found itself on {size}. It was built without MPI, or for another MPI than "
            "the launcher's. Set FARM_MPIEXEC to the mpiexec of the MPI that it was built with."
        )
    return instance
