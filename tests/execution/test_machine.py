import os

import pytest

from sral_batch.execution.machine import available_cores

V1, V2 = "cgroup cgroup rw,cpu,cpuacct", "cgroup2 cgroup2 rw,nsdelegate"


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("membership", "mount", "root", "files", "cores"),
    [
        pytest.param("0::/", V2, "/", {"cpu.max": "200000 100000"}, 2, id="container"),
        pytest.param("0::/", V2, "/", {"cpu.max": "max 100000"}, 16, id="no quota"),
        pytest.param("0::/", V2, "/", {"cpu.max": "5000 50000"}, 1, id="a tenth of a core"),
        pytest.param("0::/", V2, "/", {"cpu.max": "250000 100000"}, 3, id="a part counts"),
        pytest.param("0::/", V2, "/", {"cpu.max": "6400000 100000"}, 16, id="more than affinity allows"),
        pytest.param("0::/", V2, "/", {"cpu.max": ""}, 16, id="empty"),
        pytest.param(
            "0::/user.slice/a:b/job",
            V2,
            "/",
            {"user.slice/cpu.max": "300000 100000", "user.slice/a:b/job/cpu.max": "800000 100000"},
            3,
            id="tighter on an ancestor",
        ),
        pytest.param("0::/ours", V2, "/", {"theirs/cpu.max": "100000 100000"}, 16, id="another's quota"),
        pytest.param("4:cpu,cpuacct:/a/b\n3:cpuset:/c\n0::/", V1, "/", v1("a", 400000) | v1("a/b", -1), 4, id="v1"),
        pytest.param("4:cpu,cpuacct:/docker/1f", V1, "/docker/1f", v1(".", 200000), 2, id="v1 container"),
        pytest.param("4:cpu:/docker/1f/job", V1, "/docker/1f", v1(".", -1) | v1("job", 500000), 5, id="v1 nested"),
    ],
)
def test_the_cores_respect_a_cgroups_quota(membership, mount, root, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    (tmp_path / "cgroup").write_text(membership + "\n")
    (tmp_path / "mountinfo").write_text(
        f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n33 22 0:30 {root} {tmp_path}/the\\040groups rw shared:9 - {mount}\n"
    )
    for name, content in files.items():
        (path := tmp_path / "the groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")
    assert available_cores(tmp_path) == cores


def test_without_cgroups_affinity_decides(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {2, 5, 7}, raising=False)
    assert available_cores(tmp_path) == 3
