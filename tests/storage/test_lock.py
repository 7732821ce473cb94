import json
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from daskinterp.errors import StorageError
from daskinterp.storage import lock
from daskinterp.storage.locations import Location
from daskinterp.storage.lock import OutputBusy, lock_holder, output_lock
from tests.services.processes import background, wait_for
from tests.services.s3 import s3_server

HOLD = """
import json, sys, time
from daskinterp.storage.locations import Location
from daskinterp.storage.lock import output_lock
with output_lock(Location(sys.argv[1], json.loads(sys.argv[2]))):
    print("held", flush=True)
    time.sleep(60)
"""
LOCAL, MEMORY, S3 = "local", "memory", pytest.param("s3", marks=pytest.mark.slow)


def on(*storages):
    return pytest.mark.parametrize("folder", storages, indirect=True)


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


@pytest.fixture
def folder(request, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.1)
    if request.param == "s3":
        return request.getfixturevalue("s3").location(uuid.uuid4().hex)
    return Location(tmp_path / "out" if request.param == LOCAL else f"memory://{uuid.uuid4().hex}")


def leave_record(folder, expires_in):
    record = {"host": "elsewhere", "pid": 7, "token": "theirs", "expires": time.time() + expires_in}
    lock._record_file(folder).write_bytes(json.dumps(record).encode())


@on(LOCAL, S3)
def test_a_live_run_is_named_and_a_killed_one_does_not_block(folder):
    command = [sys.executable, "-c", HOLD, folder.url, json.dumps(folder.storage_options)]
    with background(command, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"held\n"
        assert lock_holder(folder)["pid"] == holder.pid
        with pytest.raises(OutputBusy, match=f"process {holder.pid} on"), output_lock(folder):
            pass
    assert lock_holder(folder) is None
    start = time.monotonic()
    with output_lock(folder) as held:
        held.check()
    assert time.monotonic() - start < 5


@on(LOCAL, MEMORY, S3)
def test_the_lock_is_released_on_failure(folder):
    with pytest.raises(KeyError), output_lock(folder):
        raise KeyError
    assert lock_holder(folder) is None
    with output_lock(folder):
        assert lock_holder(folder) is not None


@on(LOCAL, MEMORY, S3)
def test_asking_for_the_holder_writes_nothing(folder):
    assert lock_holder(folder) is None
    assert not folder.exists()


@on(LOCAL, MEMORY, S3)
def test_the_heartbeat_extends_the_lease(folder):
    def expiry():
        return json.loads(lock._record_file(folder).read_bytes())["expires"]

    with output_lock(folder) as held:
        first = expiry()
        wait_for(lambda: expiry() > first, "a heartbeat", 5)
        held.check()


@on(LOCAL, MEMORY, S3)
def test_a_lost_lock_is_noticed_and_left_to_its_new_holder(folder, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 1)
    with output_lock(folder) as held:
        folder.remove()
        with pytest.raises(OutputBusy, match="it was removed"):
            held.check()
        leave_record(folder, 60)
        with pytest.raises(OutputBusy, match="process 7 on elsewhere"):
            held.check()
    assert lock_holder(folder)["host"] == "elsewhere"


@on(MEMORY, S3)
def test_a_silent_holder_elsewhere_is_waited_out(folder):
    start = time.time()
    leave_record(folder, 0.4)
    with output_lock(folder) as held:
        held.check()
        assert time.time() - start >= 0.4


@on(MEMORY, S3)
def test_a_renewing_holder_elsewhere_is_respected(folder, monkeypatch):
    with output_lock(folder) as held:
        monkeypatch.setattr(lock, "_process_table", lambda: "another host")
        with pytest.raises(OutputBusy), output_lock(folder):
            pass
        held.check()


@on(LOCAL, MEMORY, S3)
def test_a_damaged_record_does_not_block(folder):
    lock._record_file(folder).write_bytes(b"\xff{")
    with output_lock(folder):
        assert lock_holder(folder) is not None


@on(LOCAL, S3)
@pytest.mark.parametrize("expired_lease", [False, True])
def test_one_of_several_rivals_wins(folder, expired_lease):
    if expired_lease:
        leave_record(folder, -1)
    together = threading.Barrier(4, timeout=30)

    def compete(_):
        together.wait()
        with ExitStack() as stack:
            try:
                held = stack.enter_context(output_lock(folder))
            except OutputBusy:
                together.wait()
                return False
            together.wait()
            held.check()
            return True

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(compete, range(4))) == 1


@pytest.mark.slow
def test_an_absent_bucket_is_an_error_that_names_it(s3):
    with (
        pytest.raises(StorageError, match="s3://absent"),
        output_lock(Location("s3://absent/a", s3.storage_options)),
    ):
        pass
