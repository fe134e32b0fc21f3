"""Change a saved file, and seal it again as anyone who knows the format could."""

import io
import json
import zipfile

from bbeformula.storage import archive

#: The pinned files of version 2.
VERSION_2 = [
    f"version_2{model}{rows}"
    for model in ("", "_series", "_sigma")
    for rows in ("", "_without_rows")
] + ["shapes_and_pooled"]


def read(path):
    """Return a file's document and its arrays."""
    version, contents, arrays = archive.read_archive(path)
    return {"format": "bbeformula", "version": version, "contents": contents}, arrays


def write(path, document, arrays):
    with open(path, "w+b") as file:
        archive._write_sealed(file, json.dumps(document).encode(), arrays)


def repack(path, changes, compression=zipfile.ZIP_STORED):
    """Pass the bytes of some members through functions."""
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w", compression) as new:
        new.comment = b"0" * 64
        for name, content in members.items():
            new.writestr(name, changes.get(name, bytes)(content))
    whole = path.read_bytes()
    path.write_bytes(whole[:-64] + archive._checksum(io.BytesIO(whole)))


def places(node):
    """Yield every container in a piece of JSON with each of its keys."""
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(child, dict | list):
            yield from places(child)


def tables_by_name(document):
    """Return the objects whose keys are the model's own names, and not fields of the format."""
    keys = "parameters", "columns", "concurvity", "baselines", "level_limits", "slopes"
    return [node[key] for node, key in places(document) if key in keys]
