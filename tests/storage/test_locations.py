import errno
import itertools
import os
import pickle
import subprocess
import sys
import traceback
import uuid

import numpy as np
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

from daskinterp.errors import InputError, StorageError
from daskinterp.storage import replacing
from daskinterp.storage.files import object_keys
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact
from daskinterp.storage.replacing import publish, reuse_files, staged
from tests.services.s3 import SECRET, s3_server


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


@pytest.fixture(params=["local", "memory", pytest.param("s3", marks=pytest.mark.slow)])
def root(request, tmp_path):
    if request.param == "s3":
        return request.getfixturevalue("s3").location(uuid.uuid4().hex)
    return Location(tmp_path if request.param == "local" else f"memory://{uuid.uuid4().hex}")


def result(version):
    return dict.fromkeys(["zarr.json", "a/zarr.json", "a/c/0", f"a/c/{version}"], version.encode())


def write(folder, files):
    for key, data in files.items():
        (folder / key).write_bytes(data)


def read(folder):
    return {key: (folder / key).read_bytes() for key in object_keys(folder.fs, folder.path)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("at https://me:pw@host/a.zarr now", "at https://host/a.zarr now"),
        ("s3://KEY:se/cr+et@bucket/a", "s3://bucket/a"),
        ("ftp://me:p@ss@host/a", "ftp://host/a"),
        ("https://token@host/a", "https://host/a"),
        ("url='https://host/a?X-Amz-Signature=abc&b=c' failed", "url='https://host/a' failed"),
        ("zip://a::https://me:pw@host/a.zip?sig=x", "zip://a::https://host/a.zip"),
        ("http://host:80/a@b", "http://host:80/a@b"),
        ("s3://bucket/day?.nc", "s3://bucket/day?.nc"),
        ("/home/me@work/a?b=c", "/home/me@work/a?b=c"),
    ],
)
def test_redact(text, expected):
    assert redact(text) == expected


def test_a_signed_url_joins_before_its_query_and_prints_without_it():
    location = Location("https://me:pw@host/a?sig=abc", {"token": "abc"}) / "b"
    assert location.url == "https://me:pw@host/a/b?sig=abc"
    assert (location.name, location.parent.url) == ("b", "https://me:pw@host/a?sig=abc")
    assert repr(location) == "Location('https://host/a/b')"
    assert Location(pickle.loads(pickle.dumps(location))).storage_options == {"token": "abc"}


def test_local_paths_become_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Location("a/") == Location(f"file://{tmp_path}/a") == Location(tmp_path / "a")
    assert Location("a").is_local


@pytest.mark.parametrize("name", ["plain", "run [1]"])
def test_files_are_written_listed_and_removed(root, name):
    folder = root / name
    assert (folder.exists(), folder.children()) == (False, [])
    write(folder, {"a/b": b"1", "c": b"2"})
    write(root, {f"{name}-kept": b"3", "run 1/c": b"4"})
    assert (folder.children(), (folder / "c").children()) == (["a", "c"], [])
    assert (folder / "a/b").read_bytes() == b"1"
    folder.remove()
    folder.remove()
    assert read(root) == {f"{name}-kept": b"3", "run 1/c": b"4"}
    with pytest.raises(FileNotFoundError):
        (folder / "c").read_bytes()


def test_removing_a_link_keeps_its_target(tmp_path):
    write(Location(tmp_path / "real"), result("1"))
    (tmp_path / "link").symlink_to(tmp_path / "real")
    Location(tmp_path / "link").remove()
    assert read(Location(tmp_path / "real")) == result("1")
    assert os.listdir(tmp_path) == ["real"]


def test_a_full_disk_names_the_path_and_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    file = Location(tmp_path / "a")
    file.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StorageError, match=f"Cannot write {file}: No space"):
        file.write_bytes(b"new")
    assert read(file.parent) == {"a": b"old"}


def test_a_write_below_a_file_names_the_path(tmp_path):
    (tmp_path / "a").touch()
    with pytest.raises(StorageError, match="a/b"):
        Location(tmp_path / "a/b").write_bytes(b"")


def test_a_store_survives_pickling(root):
    zarr.create_array((root / "a").store(), data=np.arange(4))
    store = pickle.loads(pickle.dumps((root / "a").store(read_only=True)))
    assert store.read_only
    assert zarr.open_array(store, mode="r")[:].tolist() == [0, 1, 2, 3]


def test_a_missing_driver_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(InputError, match=r"pip install '\.\[s3\]'"):
        Location("s3://bucket/a").store()
    with pytest.raises(InputError, match="Cannot open nosuch://a"):
        Location("nosuch://a").exists()


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("/d/out", "/d/out/y.zarr", True),
        ("/d/out", "/d/out2", False),
        ("/d/*.nc", "/d/out", False),
        ("/d/*.nc", "/d", True),
        ("/d/*/y.nc", "/d/out", True),
        ("/d/**/y.nc", "/d/a/b/out", True),
        ("/d/[1]", "/d/[1]/out", True),
        ("s3://b/out", "s3a://b/out/y", True),
        ("s3://b/out", "/b/out", False),
    ],
)
def test_overlaps(first, second, expected):
    assert Location(first).overlaps(Location(second)) is expected
    assert Location(second).overlaps(Location(first)) is expected


def test_overlaps_through_links(tmp_path):
    write(Location(tmp_path), {"out/y.nc": b"", "in/other": b""})
    (tmp_path / "in/y.nc").symlink_to(tmp_path / "out/y.nc")
    assert Location(tmp_path / "in/*.nc").overlaps(Location(tmp_path / "out"))


def test_staged_replaces_folders_and_files(root):
    for files in (result("1"), {"no metadata": b"2"}, {"": b"3"}, {"": b"4"}, result("5")):
        with staged(root / "final") as staging:
            write(staging, files)
        assert read(root / "final") == files
        assert root.children() == ["final"]


def test_a_failed_block_leaves_the_old_result(root):
    write(root / "final", result("1"))
    with pytest.raises(KeyboardInterrupt), staged(root / "final") as staging:
        write(staging, result("2"))
        raise KeyboardInterrupt
    assert (read(root / "final"), root.children()) == (result("1"), ["final"])


def test_publishing_nothing_is_an_error(root):
    with pytest.raises(StorageError, match="nothing was written"):
        publish(root / "staging", root / "final")


def test_the_draft_of_a_dead_process_is_cleared(tmp_path):
    code = "import os, sys; from daskinterp.storage.locations import Location\n"
    code += "from daskinterp.storage.replacing import staged\n"
    code += "with staged(Location(sys.argv[1])) as s: s.write_bytes(b'1'); os._exit(0)"
    subprocess.run([sys.executable, "-c", code, tmp_path / "a"], check=True)
    assert len(os.listdir(tmp_path)) == 1
    with staged(Location(tmp_path / "a")) as staging:
        staging.write_bytes(b"2")
    assert os.listdir(tmp_path) == ["a"]


class Killed(BaseException):
    pass


def die_at(step, patch):
    """From that change to storage on, none happens: as after SIGKILL, no clean-up can run."""
    counter = itertools.count()

    def mortal(function):
        def call(*args, **kwargs):
            if next(counter) >= step:
                raise Killed
            return function(*args, **kwargs)

        return call

    changes = {
        os: "rename replace unlink rmdir",
        replacing: "_exchange",
        MemoryFileSystem: "cp_file pipe_file",
    }
    for owner, names in changes.items():
        for name in names.split():
            patch.setattr(owner, name, mortal(getattr(owner, name)))
    remove = mortal(MemoryFileSystem.rm_file)
    patch.setattr(MemoryFileSystem, "rm", lambda fs, paths: [remove(fs, path) for path in paths])


@pytest.mark.parametrize("storage", ["exchange", "renames", "objects"])
def test_publish_killed_at_every_step(storage, tmp_path, monkeypatch):
    if storage == "renames":
        monkeypatch.setattr(replacing, "_exchange", lambda *_: False)
    old, new = result("1"), result("2")
    for step in itertools.count():
        root = Location(f"memory://{uuid.uuid4().hex}" if storage == "objects" else tmp_path / str(step))
        write(root / "final", old)
        write(root / "staging", new)
        with monkeypatch.context() as patch:
            die_at(step, patch)
            try:
                publish(root / "staging", root / "final")
                break
            except Killed:
                pass
        stores = {name: read(root / name) for name in root.children() if (root / name / "zarr.json").exists()}
        for files in stores.values():
            files.pop(".copied", None)
            assert files in (old, new)
        assert new in stores.values()
        assert stores.get("staging", new) == new
        publish(root / "staging", root / "final")
        assert (read(root / "final"), root.children()) == (new, ["final"])
    assert step > 8


def test_reuse_files(root):
    write(root, {"old/c/0": b"0", "old/c/1": b"1", "new/c/0": b"stale"})
    for _ in range(2):
        reuse_files(root / "old", root / "new", iter(["c/0"]))
    assert read(root / "new") == {"c/0": b"0"}
    if root.is_local:
        assert os.path.samefile((root / "old/c/0").path, (root / "new/c/0").path)
    with pytest.raises(FileNotFoundError, match="old/c/2"):
        reuse_files(root / "old", root / "new", ["c/2"])


def test_reuse_copies_where_links_are_refused(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    monkeypatch.setattr(os, "link", refuse)
    write(Location(tmp_path), {"old/a": b"1"})
    reuse_files(Location(tmp_path / "old"), Location(tmp_path / "new"), ["a"])
    assert (tmp_path / "new/a").read_bytes() == b"1"


@pytest.mark.slow
def test_listings_see_what_others_write(s3):
    folder = s3.location("fresh")
    write(folder, {"a": b""})
    assert folder.children() == ["a"]
    folder.fs.call_s3("put_object", Bucket=s3.bucket, Key="fresh/b", Body=b"")
    assert folder.children() == ["a", "b"]


@pytest.mark.slow
def test_a_failed_upload_names_the_path_and_no_secret(s3):
    with pytest.raises(StorageError, match="s3://absent/a") as caught:
        Location("s3://absent/a", s3.storage_options).write_bytes(b"")
    assert SECRET not in "".join(traceback.format_exception(caught.value))
