"""The version of ffs-farm, and a digest that tells two commits of one version apart."""

import functools
import hashlib
from pathlib import Path

VERSION = "0.2.0"


@functools.cache
def build() -> str:
    """The version with a digest of the package's source, such as 0.2.0+1a2b3c4d5e6f.

    A seed gives the same bits only within one build, so this is what drivers, workers and caches compare.
    """
    package, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] != "templates":
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{VERSION}+{digest.hexdigest()[:12]}"
