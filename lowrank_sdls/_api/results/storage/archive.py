"""An .npz archive, written atomically and read with every checksum verified."""

import io
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...._support.types import Array

_MOST_EXPANSION, _ALWAYS_EXPANDED = 100, 2**26  # of an archive that another tool has compressed


class Refused(Exception):
    """Completes a sentence that begins with the file's name."""


def write_archive(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Write a draft beside the file that `path` leads to, and then put it in that file's place."""
    given = Path(os.fsdecode(path))
    if _is_stream(given):
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        given.write_bytes(buffer.getbuffer())
        return
    target = given.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {target}: the folder {target.parent} does not exist"
        )
    if old := target.stat() if target.exists() else None:
        target.open("ab").close()  # a rename would replace even a file that is write-protected
    draft = target.with_name(f".sdls-{secrets.token_hex(6)}.tmp")
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            with suppress(AttributeError, OSError):  # only the owner's own groups are allowed
                os.chown(draft, -1, old.st_gid)
                os.chown(draft, old.st_uid, -1)
            with suppress(OSError):  # network shares have no modes to set
                shutil.copystat(target, draft)
            with suppress(OSError):
                os.utime(draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """A pipe, a device or an open descriptor, which must be written to and not replaced."""
    is_descriptor = path.parent.resolve() in (Path("/dev").resolve(), Path("/dev/fd").resolve())
    return is_descriptor or (path.exists() and not path.is_file())


def read_archive(file: IO[bytes]) -> dict[str, Array | None]:
    """Every member by name; None for one that is no array of plain numbers."""
    if file.read(2) != b"PK":
        raise Refused("is not a result saved by lowrank_sdls: it is no .npz archive")
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        compressed = any(member.compress_type != zipfile.ZIP_STORED for member in members)
        room = max(_MOST_EXPANSION * size, _ALWAYS_EXPANDED) if compressed else size
        if (claimed := sum(member.file_size for member in members)) > room:
            raise ValueError(f"its members claim {claimed:,} bytes, and it has {size:,}")
        if (damaged := archive.testzip()) is not None:
            raise ValueError(f"{damaged} fails its checksum")
        return {m.filename.removesuffix(".npy"): _array(archive, m) for m in members}


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array | None:
    """NumPy would allocate whatever a member's header claims, so that is checked first."""
    npy = np.lib.format
    with archive.open(member) as stream:
        if stream.read(npy.MAGIC_LEN) != npy.magic(1, 0):
            return None
        shape, _, dtype = npy.read_array_header_1_0(stream)
        if dtype.kind not in "biuf":
            return None
        if (size := member.file_size - stream.tell()) != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"a member of {size:,} bytes claims the shape {shape}")
        stream.seek(0)
        return np.asarray(npy.read_array(stream), dtype.newbyteorder("="))
