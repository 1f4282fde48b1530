"""The library's few loops in C: compiled on first use, and kept in the user's cache.

The compiler is the one that DOLFINx needs for the forms. A source file declares what it exports
between the lines `// BEGIN EXPORTS` and `// END EXPORTS`.
"""

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import cffi

from lmor_fenicsx.errors import LmorError

ffi = cffi.FFI()

# Reordered sums let the compiler vectorize; NaN and infinity keep their meaning.
_FLAGS = ["-O3", "-std=gnu11", "-fPIC", "-shared", "-fno-math-errno", "-fassociative-math"]
_FLAGS += ["-fno-signed-zeros", "-fno-trapping-math"]
_TUNING: tuple[list[str], ...] = (["-march=native", "-fcx-limited-range"], ["-march=native"], [])
"""Further flags, of which the first set that the compiler takes is used."""


@cache
def load(source: Path) -> Any:
    """The functions of a C file, which may include the headers beside it. Not collective."""
    text = source.read_text("utf-8")
    headers = [header.read_bytes() for header in sorted(source.parent.glob("*.h"))]
    name = hashlib.sha256(repr((text, headers, _FLAGS, _processor())).encode()).hexdigest()[:32]
    ffi.cdef(text.split("// BEGIN EXPORTS")[1].split("// END EXPORTS")[0])
    folder = Path(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "lmor-fenicsx"
    )
    library = folder / f"{source.stem}-{name}.so"
    with suppress(OSError):
        return ffi.dlopen(str(library))
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            # The rename is atomic, so ranks and runs that compile at once need no lock.
            _compile(source, Path(scratch, library.name)).replace(library)
        return ffi.dlopen(str(library))
    with tempfile.TemporaryDirectory() as scratch:  # the cache cannot be written
        return ffi.dlopen(str(_compile(source, Path(scratch, library.name))))


def _compile(source: Path, target: Path) -> Path:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    for tuning in _TUNING:
        command = [*compiler, *_FLAGS, *tuning, str(source), "-o", str(target), "-lm"]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        except OSError as error:
            reason = str(error)
            break
        if done.returncode == 0:
            return target
        reason = done.stderr.strip()[-2000:]
    raise LmorError(
        f"The library's C kernels could not be compiled with {compiler[0]!r}: {reason}\n"
        "Install a C compiler, or name one in the environment variable CC."
    )


def _processor() -> str:
    """What tuned code depends on. The nodes of a cluster may share a cache, and differ in this."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.machine() + platform.node()
