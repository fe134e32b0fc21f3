"""Files that must not load, and saves that must not half succeed."""

import errno
import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import bbeformula as bbe
from bbeformula.storage import archive
from tests.storage.editing import repack

pytestmark = pytest.mark.filterwarnings("ignore::bbeformula.BBEWarning")


def make_data():
    return pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (30, 2)), columns=["y", "x"])


@pytest.fixture(scope="module")
def results():
    return bbe.fit("y ~ np.log(x)", make_data(), chains=1, draws=10)


@pytest.fixture
def path(tmp_path, results):
    results.save(tmp_path / "model.bbe")
    return tmp_path / "model.bbe"


def test_a_file_that_is_truncated_or_has_any_byte_changed_is_refused(path):
    whole = path.read_bytes()
    for at in [*range(0, len(whole), 97), len(whole) - 1]:
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(bbe.StorageError):
                bbe.load(path)


def test_other_files_are_refused(path, results):
    for content in (b"y,x\n1,2\n", pickle.dumps(results), path.read_bytes() + b"more"):
        path.write_bytes(content)
        with pytest.raises(bbe.StorageError, match="damaged"):
            bbe.load(path)
    with pytest.raises(FileNotFoundError):
        bbe.load(path.with_name("absent.bbe"))


def test_a_newer_file_asks_for_an_upgrade(path):
    repack(path, {"model.json": lambda text: json.dumps(json.loads(text) | {"version": 3})})
    with pytest.raises(bbe.StorageError, match=r"version 3.*Upgrade"):
        bbe.load(path)


def test_a_file_may_not_unpack_beyond_the_limit_or_its_own_size(path, monkeypatch):
    repack(path, {"0.npy": lambda content: content + bytes(10**6)}, zipfile.ZIP_DEFLATED)
    with pytest.raises(bbe.StorageError, match="size"):
        bbe.load(path)
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 10**6)
    with pytest.raises(bbe.StorageError, match="limits are 1,000,000"):
        bbe.load(path)


@pytest.mark.parametrize(
    ("descr", "rows", "reason"), [("<f8", 10**12, "claims more"), ("|O", 1, "allow_pickle")]
)
def test_an_array_may_not_lie_about_its_size_or_hold_a_pickle(path, descr, rows, reason):
    member = io.BytesIO()
    header = {"descr": descr, "fortran_order": False, "shape": (rows,)}
    np.lib.format.write_array_header_2_0(member, header)
    repack(path, {"0.npy": lambda _: member.getvalue() + pickle.dumps([1])})
    with pytest.raises(bbe.StorageError, match=reason):
        bbe.load(path)


@pytest.mark.parametrize(
    "code",
    [
        "open('made', 'w')",
        "__import__('pathlib').Path('made').touch()",
        "np.save('made', 1)",
        "_columns['x'].to_csv('made')",
        "_columns['x'].apply('to_csv', args=('made',))",
        "C.__init__.__globals__",
        "(lambda: 1)()",
    ],
)
def test_an_expression_off_the_allow_list_is_never_evaluated(path, monkeypatch, code):
    monkeypatch.chdir(path.parent)
    repack(path, {"model.json": lambda t: t.replace(b"np.log(_columns['x'])", code.encode())})
    with pytest.raises(bbe.StorageError, match="would evaluate"):
        bbe.load(path, context={"np": np})
    assert list(path.parent.iterdir()) == [path]


def test_a_sealed_file_of_nonsense_is_refused(path):
    repack(path, {"model.json": lambda text: text.replace(b'"frame"', b'"Popen"')})
    with pytest.raises(bbe.StorageError, match=r"Popen.*does not know"):
        bbe.load(path)


def test_what_could_not_be_loaded_is_not_saved(path):
    before = path.read_bytes()
    with pytest.raises(bbe.StorageError, match="function of your own"):
        bbe.fit("y ~ x.apply(lambda v: v**2)", make_data(), draws=10).save(path)
    with pytest.raises(bbe.StorageError, match="not plain data"):
        bbe.fit("y ~ x", make_data().set_axis([object()] * 30), draws=10).save(path)
    assert path.read_bytes() == before


def test_a_save_that_fails_midway_leaves_the_old_file_and_nothing_else(path, results, monkeypatch):
    def fill_disk(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fill_disk)
    with pytest.raises(OSError, match=r"No space.*model\.bbe"):
        results.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_saving_keeps_a_link_and_the_permissions_of_the_old_file(path, results):
    path.chmod(0o600)
    link = path.with_name("latest.bbe")
    link.symlink_to(path)
    results.save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(bbe.StorageError, match="not a file"):
        results.save(path.parent)
