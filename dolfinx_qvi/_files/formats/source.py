"""What every reader needs: a user's file as clean text, and errors that name it."""

import codecs
import gc
import io
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr
from pathlib import Path

import numpy as np

from dolfinx_qvi._runtime.capacity import machine_memory
from dolfinx_qvi._runtime.parallel import Array

_HEAD = 4096  # Bytes that show what kind of file this is, before all of it is read.
_COPIES = 4  # No reader needs less memory than so many times the size of its data.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_IMPOSTORS = {
    b"version https://git-lfs": "it is only a pointer of Git LFS: run git lfs pull",
    b"<!doctype html": "it is a web page: download the raw file",
    b"\x1f\x8b\x08": "it is compressed with gzip: unpack it",
    b"pk\x03\x04": "it is a ZIP archive or a workbook: unpack it, or save it as text",
}
_3MF = b"pk\x03\x04", ".3mf"  # The one format that is a ZIP archive.


@contextmanager
def reading(path: Path, kind: str, suffixes: Collection[str]) -> Iterator[None]:
    """Refuse what cannot be such a file, and put its name into the errors of the block."""
    if not path.is_file():
        raise FileNotFoundError(
            f"the {kind} file {path} {'is no regular file' if path.exists() else 'does not exist'}"
        )
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"the {kind} file {path} has an unsupported format: use {', '.join(suffixes)}"
        )
    try:
        require_memory(path.stat().st_size)
        start = head(path)
        if not start.strip(b"\0"):
            raise ValueError("it is empty" + ", or begins with zeros only" * bool(start))
        for mark, cause in _IMPOSTORS.items():
            if start.lstrip().lower().startswith(mark) and (mark, path.suffix.lower()) != _3MF:
                raise ValueError(cause)
        with np.errstate(all="ignore"):  # Whatever is not finite is refused in the end.
            yield
    except (ValueError, OverflowError, MemoryError) as error:
        cause = "it is too large for the memory. " * isinstance(error, MemoryError) + str(error)
        raise ValueError(f"cannot read the {kind} file {path}: {cause}") from None


def require_memory(size: int) -> None:
    """Raise unless data of so many bytes might be read."""
    if _COPIES * size > (memory := machine_memory()):
        raise MemoryError(
            f"It has {size / 1e9:.3g} GB of data, and there are {memory / 1e9:.3g} GB"
        )


def head(path: Path) -> bytes:
    """The first bytes."""
    with path.open("rb") as file:
        return file.read(_HEAD)


def wide_encoding(data: bytes) -> str | None:
    """The name of UTF-16 or UTF-32, if the data begin like a text in it."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    for name, zeros, letters in ("utf-16-le", 1, 0), ("utf-16-be", 0, 1):
        if len(data) >= 8 and not any(data[zeros:8:2]) and all(data[letters:8:2]):
            return name
    return None


def as_text(data: bytes) -> bytes:
    """The data in UTF-8 or the like, without a byte-order mark, and with Unix's line ends."""
    if encoding := wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise ValueError(f"it is truncated, or is no valid {encoding.upper()}") from None
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")  # Some programs end a text so.
    if b"\0" in data:
        raise ValueError("it is damaged, or holds binary data where text was expected")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def decoded(text: bytes) -> str:
    """A name or a line, which is in Windows' encoding unless it is valid UTF-8."""
    try:
        return text.decode()
    except UnicodeError:
        return text.decode("cp1252", errors="replace")


def numbers(text: bytes, where: str) -> Array:
    """Those that white space separates."""
    try:
        with warnings.catch_warnings():
            # Before 2.3, NumPy only warns, and drops all that follows a stray character.
            warnings.simplefilter("error", DeprecationWarning)
            return np.empty(0) if text.isspace() else np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        hint = ". It has commas, but a decimal needs a point" * (b"," in text)
        raise ValueError(f"{where} holds something other than numbers{hint}") from None


def integers(values: Array, where: str) -> Array:
    """The same values, which must be whole numbers."""
    whole = values.astype(np.int64)
    if (whole != values).any():
        raise ValueError(f"{where} is damaged: it has a fraction in place of a whole number")
    return whole


@contextmanager
def by_library(name: str, causes: Mapping[str, str] | None = None) -> Iterator[io.StringIO]:
    """Make a ``ValueError`` of however a library fails. Gives what it has printed meanwhile.

    Args:
        name: That of the library.
        causes: By patterns in its messages, the causes other than damage for which it fails.
    """
    collects = gc.isenabled()
    gc.disable()  # meshio makes a list for each line, and collecting adds two fifths to the time.
    try:
        with redirect_stderr(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield printed
    except (MemoryError, ImportError):
        raise
    except (Exception, SystemExit) as error:
        detail = str(error)[:200] or type(error).__name__
        known = (cause for words, cause in (causes or {}).items() if re.search(words, str(error)))
        cause = next(known, "it is truncated or damaged")
        raise ValueError(f"{cause} ({name} says: {detail})") from None
    finally:
        if collects:
            gc.enable()
