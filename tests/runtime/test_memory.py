"""The memory that a process may use, in a container or a cluster's job."""

import pytest

from hetinc.runtime import memory

# The file that holds the limit, in versions 1 and 2 of control groups.
V1 = "memory.limit_in_bytes"
V2 = "memory.max"


@pytest.mark.parametrize(
    ("membership", "files", "slurm", "expected"),
    [
        ("0::/", {V2: 500}, {}, 500),
        ("0::/slurm/job_7/step_0", {f"slurm/job_7/{V2}": 300, f"slurm/job_7/step_0/{V2}": "max"}, {}, 300),
        ("0::/slurm/job_7", {f"slurm/job_7/{V2}": 300, f"slurm/job_8/{V2}": 100}, {}, 300),
        ("5:cpu:/x\n4:blkio,memory:/a/b\n0::/", {f"memory/a/{V1}": 900, f"memory/a/b/{V1}": 700}, {}, 700),
        ("4:memory:/docker/outer/inner", {f"memory/{V1}": 900, f"memory/inner/{V1}": 200}, {}, 200),
        ("", {}, {"MEM_PER_NODE": "3"}, 3 * 2**20),
        ("", {}, {"MEM_PER_CPU": "2", "CPUS_ON_NODE": "4"}, 8 * 2**20),
        ("", {V2: 500}, {"MEM_PER_NODE": "0"}, 500),
    ],
)
def test_the_tightest_limit_on_this_process_counts(membership, files, slurm, expected, tmp_path, monkeypatch):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP_FILE", tmp_path / "membership")
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.setenv(f"SLURM_{name}", slurm.get(name, ""))
    assert memory.memory.__wrapped__() == expected
