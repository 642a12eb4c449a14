"""Compiling C for this processor, and the private cache of the results.

An entry is named by a digest of its content, the flags and the processor, and ends with a
checksum of itself. It appears by an atomic rename, so processes need no lock, and a damaged
entry is compiled again in place of being loaded.
"""

import atexit
import ctypes
import hashlib
import logging
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from ..errors import InputError
from ..files import atomic_file

# Without contraction into fused multiply-adds, compiled code rounds as CasADi does.
_FLAGS = ("-O1", "-fno-math-errno", "-ffp-contract=off", "-fPIC", "-shared")
# These keep gcc from reordering long blocks, which costs it registers, and from searching them for
# dead stores, which they do not have.
_GCC = ("-march=native", "-fno-tree-ter", "-fno-tree-dse", "-fno-dse")
# Tried in turn, until the compiler knows them all.
_TUNINGS = (
    (*_GCC, "-mprefer-vector-width=512"),
    _GCC,
    ("-march=native",),
    ("-mcpu=native",),
    (),
)
_SUFFIX = ".dll" if sys.platform == "win32" else ".so"
_CHECKSUM_SIZE = 32
_CACHE_BYTES = 500e6
_PATIENCE = 600

_loaded: dict[tuple[Path, str], ctypes.CDLL | None] = {}


@cache
def _say_once(message: str) -> None:
    logging.getLogger("symobs").warning(message)


def find_compiler() -> str | None:
    """Return the path of a C compiler. If there is none, say once that runs could be faster."""
    if os.environ.get("SYMOBS_NO_COMPILER", "0") not in ("", "0"):
        _say_once("note: SYMOBS_NO_COMPILER is set. Long runs are faster with a C compiler.")
        return None
    found = _search(os.environ.get("CC"), os.environ.get("PATH"))
    if found is None:
        _say_once("note: No C compiler was found. With gcc or clang, long runs would be faster.")
    return found


@cache
def _search(wanted: str | None, path: str | None) -> str | None:
    names = [wanted] if wanted else ["gcc", "clang", "cc"]
    return next(filter(None, (shutil.which(name, path=path) for name in names)), None)


def thread_count() -> int:
    """Return how many threads a batch may use."""
    if text := os.environ.get("SYMOBS_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"SYMOBS_THREADS must be a whole number above zero, not {text!r}.")
        return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def load_library(source: str, flags: Sequence[str] = ()) -> ctypes.CDLL | None:
    """Return C source as a loaded library, or None if it cannot be compiled here."""
    return load_entry(source, lambda: source, flags)


def load_entry(
    content: str, source: Callable[[], str] | None, flags: Sequence[str] = ()
) -> ctypes.CDLL | None:
    """Return the library that ``content`` identifies. Without ``source``, only look it up."""
    compiler = find_compiler()
    if compiler is None:
        return None
    identity = "\0".join([_processor(), compiler, *_FLAGS, *flags, content])
    key = cache_folder(), hashlib.sha256(identity.encode()).hexdigest()[:40]
    if key not in _loaded:
        library = _read_entry(key[0] / f"{key[1]}{_SUFFIX}")
        if library is None and source is None:
            return None
        if library is None and source is not None:
            library = _build(compiler, source(), flags, key[0] / f"{key[1]}{_SUFFIX}")
        _loaded[key] = library
    return _loaded[key]


def cache_folder() -> Path:
    """Return the cache, or a temporary folder where that is not this user's alone."""
    return _private_folder(os.environ.get("SYMOBS_CACHE_DIR"))


@cache
def _private_folder(chosen: str | None) -> Path:
    import platformdirs

    # The subfolder is ours to keep private and to trim, whatever else the chosen one holds.
    folder = Path(chosen or platformdirs.user_cache_dir("symobs")).absolute() / "compiled"
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder) and os.access(folder, os.W_OK):
            return folder
    _say_once(
        f"note: {folder} is not a folder that you alone can write to, so compiled code is not "
        "kept. Set SYMOBS_CACHE_DIR to another place."
    )
    return _temporary_folder()


@cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="symobs-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _is_private(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


@cache
def _processor() -> str:
    """Tell processors apart, since machines of a cluster may share a home folder."""
    wanted = ("model name", "flags", "Features", "CPU part")
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        details = [line for line in first.splitlines() if line.startswith(wanted)]
    except OSError:
        details = [platform.processor(), platform.node()]
    return "\n".join([sys.platform, platform.machine(), *details])


def _read_entry(entry: Path) -> ctypes.CDLL | None:
    with suppress(OSError):
        content = entry.read_bytes()
        code, checksum = content[:-_CHECKSUM_SIZE], content[-_CHECKSUM_SIZE:]
        if _checksum(entry, code) == checksum:
            # A private copy: the process would crash if the entry were cut short while mapped.
            library = _load(code)
            with suppress(OSError):
                entry.touch()
            return library
    return None


def _checksum(entry: Path, code: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + code).digest()


def _load(code: bytes) -> ctypes.CDLL:
    try:
        return _load_from(code, _temporary_folder())
    except OSError:
        # Some systems let nothing run from the temporary folder.
        return _load_from(code, cache_folder())


def _load_from(code: bytes, folder: Path) -> ctypes.CDLL:
    handle, path = tempfile.mkstemp(suffix=_SUFFIX, prefix=".loaded-", dir=folder)
    try:
        with os.fdopen(handle, "wb") as stream:
            stream.write(code)
        return ctypes.CDLL(path)
    finally:
        with suppress(OSError):
            os.unlink(path)


def _build(compiler: str, source: str, flags: Sequence[str], entry: Path) -> ctypes.CDLL | None:
    try:
        code = _compile(compiler, source, flags)
        library = _load(code)
    except (OSError, subprocess.SubprocessError) as error:
        said = (getattr(error, "stderr", None) or str(error)).strip()[:300]
        _say_once(f"note: {compiler} failed, so runs are slower than they could be: {said}")
        return None
    # A full disk costs only the next compilation.
    with suppress(InputError, OSError):
        with atomic_file(entry) as stream:
            stream.write(code + _checksum(entry, code))
        _trim(entry.parent)
    return library


def _compile(compiler: str, source: str, flags: Sequence[str]) -> bytes:
    with tempfile.TemporaryDirectory(prefix="symobs-") as folder:
        text, library = Path(folder, "kernel.c"), Path(folder, f"kernel{_SUFFIX}")
        text.write_text(source, encoding="utf-8")
        for tuning in _TUNINGS:
            done = subprocess.run(
                [compiler, *_FLAGS, *tuning, *flags, str(text), "-o", str(library), "-lm"],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_PATIENCE,
            )
            unknown = ("native", "tree-ter", "vector-width")
            if done.returncode == 0 or not any(word in done.stderr for word in unknown):
                break
        done.check_returncode()
        return library.read_bytes()


def _trim(folder: Path) -> None:
    """Drop the entries that were used longest ago, once the cache is large."""
    entries = [(path.stat(), path) for path in folder.glob(f"[0-9a-f]*{_SUFFIX}")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > _CACHE_BYTES:
            path.unlink()
