import json
import threading
from pathlib import Path

import pytest

from mpiflow.errors import MpiflowError
from mpiflow.parallel.team import Team
from mpiflow.storage import claim, publish

MOUNTS = """\
/dev/a / ext4 rw 0 0
server:/a /my\\040home nfs4 rw 0 0
systemd-1 /auto autofs rw 0 0
server:/b /auto nfs rw 0 0
none /over tmpfs rw 0 0
server:/c /over nfs rw 0 0
server:/d /under nfs rw 0 0
none /under ext4 rw 0 0
none /auto/local tmpfs rw 0 0
"""


def test_nfs_is_found_behind_spaces_and_over_other_mounts(monkeypatch):
    monkeypatch.setattr(Path, "read_text", lambda *_, **__: MOUNTS)
    folders = ["/my home", "/my", "/auto", "/over", "/under", "/auto/local", "/"]
    assert [folder for folder in folders if publish._on_nfs(Path(folder, "x"))] == [
        "/my home",
        "/auto",
        "/over",
    ]


@pytest.fixture
def foreign(tmp_path, monkeypatch):
    """The claim of a run on another machine."""
    monkeypatch.setattr(claim, "_SECONDS_PER_BEAT", 0.01)
    holder = claim._identity() | {"machine": "another", "host": "far", "job": "7", "restarts": "0"}
    (tmp_path / ".c.h5.claim").write_text(json.dumps(holder))
    return tmp_path / ".c.h5.claim", holder


def test_a_run_elsewhere_keeps_its_claim_while_it_beats(foreign, tmp_path, monkeypatch):
    ended = threading.Event()
    heart = threading.Thread(target=claim._beat, args=(*foreign, ended), daemon=True)
    heart.start()
    with (
        pytest.raises(claim.ClaimedError, match="job 7, .* on far"),
        claim.claiming(Team(), tmp_path / "c.h5"),
    ):
        pass
    ended.set()
    heart.join()
    monkeypatch.setattr(claim, "_SECONDS_OF_SILENCE", 0.1)
    with claim.claiming(Team(), tmp_path / "c.h5"):
        assert json.loads(foreign[0].read_text())["host"] != "far"
    assert not foreign[0].exists()


def test_a_requeued_job_does_not_wait_for_its_earlier_run(foreign, tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "_SECONDS_OF_SILENCE", 10**6)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    with claim.claiming(Team(), tmp_path / "c.h5"):
        assert json.loads(foreign[0].read_text())["restarts"] == "1"


def test_a_run_that_was_taken_for_dead_writes_no_more(tmp_path):
    with claim.claiming(Team(), tmp_path / "c.h5"):
        (tmp_path / ".c.h5.claim").write_text(json.dumps(claim._identity()))
        with pytest.raises(MpiflowError, match="took over"), claim.claiming(Team(), tmp_path / "c.h5"):
            pass
    assert (tmp_path / ".c.h5.claim").exists()
