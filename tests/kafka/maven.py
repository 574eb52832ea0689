"""Programs from Maven Central, kept beside Kafka's jars."""

import fcntl
import os
import subprocess
from pathlib import Path

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamci"


def fetched(name, goal, *flags):
    """The folder into which that goal of the dependency plug-in has put them."""
    _CACHE.mkdir(parents=True, exist_ok=True)
    folder, partial = _CACHE / name, _CACHE / f"{name}.partial"
    with (_CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            partial.mkdir(exist_ok=True)
            command = ["mvn", "-q", "-B", f"dependency:{goal}", f"-DoutputDirectory={partial}"]
            subprocess.run([*command, *flags], cwd=partial, check=True)
            partial.rename(folder)
    return folder
