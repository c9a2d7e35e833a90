"""A container's limits, on made-up control groups."""

import pytest

from jaxlqr._base import limits

LAYOUTS = {
    "version 2, limited above": {
        "proc/self/cgroup": "0::/pod/job",
        "sys/fs/cgroup/pod/cpu.max": "250000 100000",
        "sys/fs/cgroup/pod/memory.max": "5000",
        "sys/fs/cgroup/pod/memory.current": "3000",
        "sys/fs/cgroup/pod/memory.stat": "anon 2000\ninactive_file 1000",
        "sys/fs/cgroup/pod/job/cpu.max": "max 100000",
        "sys/fs/cgroup/pod/job/memory.max": "max",
    },
    "version 1, under the host's name": {
        "proc/self/cgroup": "4:cpu,cpuacct:/docker/abc\n3:memory:/docker/abc",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "300000",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "4000",
        "sys/fs/cgroup/memory/memory.usage_in_bytes": "1000",
    },
}


@pytest.fixture(autouse=True)
def host(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_containers_limits_count(layout, tmp_path):
    for name, text in LAYOUTS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (limits.cores(), limits.free_memory()) == (3, 3000)


def test_with_no_groups_the_host_or_slurm_decides(monkeypatch):
    assert limits.cores() == 64 and limits.free_memory() > 10**6
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert limits.cores() == 4
