"""Work that a revision has made needless. It is moved into the group `superseded`, and deleted only when asked.

The revised manifest lists the folders to move, and is saved before any is moved. So after a kill the store holds either
the old run, untouched, or the new one with a list that the next driver finishes.
"""

from farm.store.folder import Folder
from farm.store.manifest import RunManifest
from farm.store.store import Store


def _home(store: Store) -> Folder:
    return store.root / "superseded"


def _of_revision(store: Store, number: int) -> Store:
    return Store(_home(store).ensure().path / f"revision_{number:03d}", store.root.scratch)


def commit(store: Store, before: RunManifest, revised: RunManifest) -> None:
    """Put a revised manifest in the place of the store's own, which goes with the work that is set aside."""
    if revised.to_set_aside:
        _of_revision(store, len(revised.revisions)).save(before)
    store.save(revised)
    finish_moving(store)


def finish_moving(store: Store) -> None:
    """Move the folders that the manifest lists, if it lists any."""
    if not (manifest := store.run_manifest()).to_set_aside:
        return
    for name in manifest.to_set_aside:
        target, (*parents, last) = _of_revision(store, len(manifest.revisions)).root.ensure(), name.split("/")
        for parent in parents:
            target = (target / parent).ensure()
        if (store.path / name).exists():
            (target / last).remove()
            (store.path / name).rename(target.path / last)
    manifest.to_set_aside = []
    store.save(manifest)


def delete(store: Store) -> None:
    finish_moving(store)
    _home(store).remove()
