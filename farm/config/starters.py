"""`farm init`: copies a working example to edit."""

import shutil
from pathlib import Path

from farm.errors import InputError

_PACKAGE = Path(__file__).parents[1]
MODELS = (
    "sde",
    "reactions",
    "stepper",
    "openmm",
    "lammps",
    "gromacs",
    "ase",
    "program",
    "bounded",
    "nucleation",
    "ice",
)


def _cluster_files() -> dict[str, Path]:
    # A wheel carries them inside the package; a checkout has them beside it.
    folders = (_PACKAGE / "templates" / "clusters", _PACKAGE.parent / "cluster_configs")
    return {file.stem: file for folder in folders for file in sorted(folder.glob("*.yaml"))}


def kinds() -> list[str]:
    return [*MODELS, *_cluster_files()]


def write_starter(kind: str, folder: Path) -> list[Path]:
    """Copy the files of one kind of model, or one cluster file. Nothing is overwritten."""
    kind = kind.strip().lower()
    if kind not in kinds():
        raise InputError(f"There is no kind {kind!r}. The kinds are: {', '.join(kinds())}.")
    sources = sorted((_PACKAGE / "templates" / kind).iterdir()) if kind in MODELS else [_cluster_files()[kind]]
    copies = {source: folder / source.name for source in sources if source.is_file()}
    for copy in copies.values():
        if copy.exists():
            raise InputError(
                f"{copy} exists already, so nothing was written. Name another folder: farm init {kind} DIR."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source, copy in copies.items():
            shutil.copyfile(source, copy)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Name another folder.") from None
    return list(copies.values())
