"""The memory budget under made-up cgroups and Slurm jobs."""

import os

import pytest

from jaxcomp.backend import host_memory
from jaxcomp.experiments.sweeps import plan
from jaxcomp.experiments.sweeps.cluster import Cluster

MIB = 2**20
PHYSICAL = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
V1 = "memory.limit_in_bytes"


@pytest.fixture(autouse=True)
def no_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(host_memory, "PROCESS", tmp_path)
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)


@pytest.mark.parametrize(
    ("groups", "kind", "root", "files", "expected"),
    [
        ("0::/job/task", "cgroup2", "/", {"job/task/memory.max": "max", "job/memory.max": MIB}, MIB),
        ("0::/job", "cgroup2", "/", {"job/memory.max": 2 * MIB, "job/memory.high": MIB, "other/memory.max": 1}, MIB),
        ("0::/", "cgroup2", "/", {"memory.max": MIB}, MIB),
        ("0::/job", "cgroup2", "/", {"job/memory.max": "max"}, PHYSICAL),
        ("4:memory:/a/b\n3:cpu:/c\n0::/", "cgroup", "/", {f"a/b/{V1}": 2**63, f"a/{V1}": MIB, f"c/{V1}": 1}, MIB),
        ("4:cpu,memory:/docker/id/in", "cgroup", "/docker/id", {V1: 2 * MIB, f"in/{V1}": MIB}, MIB),
        ("4:memory:/elsewhere", "cgroup", "/docker/id", {V1: MIB}, MIB),
    ],
)
def test_the_tightest_cgroup_above_the_process_counts(groups, kind, root, files, expected, tmp_path):
    (tmp_path / "cgroup").write_text(groups + "\n")
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 {root} {tmp_path}/tree rw shared:9 - {kind} cgroup rw\n")
    for name, limit in files.items():
        (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / name).write_text(f"{limit}\n")
    assert host_memory.host_memory() == expected


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        ({"MEM_PER_NODE": "64"}, 64 * MIB),
        ({"MEM_PER_CPU": "10", "CPUS_ON_NODE": "4"}, 40 * MIB),
        ({"MEM_PER_NODE": "0"}, PHYSICAL),
        ({}, PHYSICAL),
    ],
)
def test_the_budget_is_half_of_what_slurm_grants(job, expected, monkeypatch):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    cluster = Cluster(None)
    assert plan.default_memory(cluster) == expected // (2 * len(cluster.devices))
