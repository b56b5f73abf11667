import errno
import fcntl
import os
import socket

import pytest

import rexjax
from rexjax.engine import workdir


@pytest.mark.slow
def test_four_devices_give_the_results_of_one(tmp_path, together, toy, uninterrupted):
    (sharded,) = together([tmp_path, "devices"])
    assert sharded["results"] == toy.results(rexjax.sweep(toy.experiment(), toy.CONFIGS))
    assert sharded["narrow"] == uninterrupted


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.slow
def test_two_hosts_divide_the_runs(tmp_path, together, uninterrupted, port):
    first, second = together([tmp_path, "host", port, 0], [tmp_path, "host", port, 1])
    assert first["results"] == second["results"] == uninterrupted
    assert {record["host"] for record in rexjax.read_records(tmp_path)} == {0, 1}


@pytest.mark.slow
def test_a_host_outlives_the_other_and_does_not_recompute_its_runs(
    tmp_path, together, toy, uninterrupted, port
):
    rexjax.sweep(toy.experiment(), toy.CONFIGS, workdir=tmp_path, memory_budget=1)
    commands = ([tmp_path, "host", port, index, "late"] for index in (0, 1))
    first, second = together(*commands, after_each=(tmp_path / "ended").touch)
    assert first["results"] == second["results"] == uninterrupted
    assert first["looks"] > 0 == second["looks"]
    assert len((tmp_path / "replaced.jsonl").read_text().splitlines()) == len(uninterrupted)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_dead_hosts_locks_expire(code, tmp_path, monkeypatch):
    def flock(*arguments):
        raise OSError(code, os.strerror(code))

    def sweep():
        return rexjax.sweep(lambda key, config, data: {"y": 1}, [{}], workdir=tmp_path)

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(workdir, "_LEASE_SECONDS", 0.3)
    left, add = {}, workdir.Workdir.add

    def die(self, records):
        with self._locks["records"]:
            left.update({file: file.read_text() for file in tmp_path.glob("locks/leases/*")})
        raise KeyboardInterrupt

    monkeypatch.setattr(workdir.Workdir, "add", die)
    with pytest.raises(KeyboardInterrupt):
        sweep()
    monkeypatch.setattr(workdir.Workdir, "add", add)
    assert len(left) == 2
    for file, text in left.items():
        assert socket.gethostname() in text
        file.write_text(text.replace(socket.gethostname(), "elsewhere"))
    assert len(sweep()) == 1


def test_a_lease_keeps_others_out(tmp_path):
    (tmp_path / "locks/leases").mkdir(parents=True)
    first, second = workdir.Workdir(tmp_path), workdir.Workdir(tmp_path)
    with first.claim(["a"]), second.claim(["a", "b"]) as mine:
        assert mine == ["b"]
    with second.claim(["a"]) as mine:
        assert mine == ["a"]
