"""The container: an uncompressed zip of a JSON document and arrays, sealed by a checksum."""

import hashlib
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from bbeformula.errors import StorageError

FORMAT = "bbeformula"
VERSION = 2
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_DOCUMENT_BYTES = 2**28

_DOCUMENT = "model.json"
_SEAL_BYTES = 64  # a SHA-256 in hexadecimal, as the zip's comment


def write_archive(path: Path, contents: Any, arrays: Sequence[np.ndarray]) -> None:
    """Write the file whole or not at all."""
    document = json.dumps({"format": FORMAT, "version": VERSION, "contents": contents}).encode()
    _check_size(path, len(document), len(document) + sum(array.nbytes for array in arrays))
    target = path.resolve()  # through a link, rather than over it
    if target.exists() and not target.is_file():
        raise StorageError(f"{path} is not a file. Give a file name, such as 'model.bbe'.")
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with open(draft, "x+b") as file:
            if target.exists():
                shutil.copymode(target, draft)
            _write_sealed(file, document, arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error  # not the draft's name
    finally:
        draft.unlink(missing_ok=True)


def read_archive(path: Path) -> tuple[int, Any, list[np.ndarray]]:
    """Return the version, contents and arrays, unless the file is foreign, newer or damaged."""
    with open(path, "rb") as file:
        try:
            return _read_sealed(path, file)
        except StorageError:
            raise
        except Exception as error:  # zipfile, json and NumPy have many ways to say "damaged"
            raise StorageError(
                f"{path} is not a saved model, or is truncated or damaged ({error}). Copy or save "
                "it again."
            ) from error


def _write_sealed(file: IO[bytes], document: bytes, arrays: Sequence[np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = b"0" * _SEAL_BYTES
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document)
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(2, 0), allow_pickle=False)
    seal = _checksum(file)
    file.seek(-_SEAL_BYTES, os.SEEK_END)
    file.write(seal)


def _read_sealed(path: Path, file: IO[bytes]) -> tuple[int, Any, list[np.ndarray]]:
    with zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        _check_size(path, archive.getinfo(_DOCUMENT).file_size, unpacked)
        document = json.loads(archive.read(_DOCUMENT), object_pairs_hook=_without_repeats)
        if document["format"] != FORMAT:
            raise ValueError("it has another format")
        if (version := document["version"]) > VERSION:
            raise StorageError(
                f"{path} has the newer format version {version}, and this release "
                f"reads up to version {VERSION}. Upgrade bbeformula."
            )
        if archive.comment != _checksum(file) or unpacked > file.seek(0, os.SEEK_END):
            raise StorageError(
                f"{path} was altered or damaged after it was saved: its checksum or its size is "
                "wrong. Copy or save it again."
            )
        if type(version) is not int or version < 1 or len(document) != 3:
            raise ValueError("its version or its keys are not those of any release")
        arrays = [_read_array(archive, f"{i}.npy") for i in range(len(archive.infolist()) - 1)]
        return version, document["contents"], arrays


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(unique := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return unique


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_2_0(member)
        if math.prod(shape) * max(dtype.itemsize, 1) > archive.getinfo(name).file_size:
            raise ValueError(f"{name} claims more values than it holds")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _checksum(file: IO[bytes]) -> bytes:
    """Hash everything before the seal."""
    left = file.seek(-_SEAL_BYTES, os.SEEK_END)
    file.seek(0)
    digest = hashlib.sha256()
    while block := file.read(min(left, 2**20)):
        digest.update(block)
        left -= len(block)
    return digest.hexdigest().encode()


def _check_size(path: Path, document: int, unpacked: int) -> None:
    if document > MAX_DOCUMENT_BYTES or unpacked > MAX_UNPACKED_BYTES:
        raise StorageError(
            f"{path} takes {unpacked:,} bytes unpacked, {document:,} of them JSON; the limits are "
            f"{MAX_UNPACKED_BYTES:,} and {MAX_DOCUMENT_BYTES:,}. Fit with fewer draws or rows."
        )
