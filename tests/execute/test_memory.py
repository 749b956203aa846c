"""The memory that a job may have."""

import jax
import numpy as np
import pytest

import jaxquad as jq
from jaxquad._execute import devices, memory, programs
from jaxquad._quadrangles import evaluation

GROUPS = {
    "version 2, under Slurm": (
        "0::/slurm/job_7/step_0/task_0",
        {"slurm/job_7/memory.max": 5000, "slurm/job_7/step_0/task_0/memory.max": "max"},
    ),
    "version 2, in a container": ("0::/", {"memory.max": 5000}),
    "version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job_7/memory.limit_in_bytes": 5000,
            "memory/other/memory.limit_in_bytes": 10,
        },
    ),
    "version 1, in a container": (
        "4:memory:/docker/abc",
        {"memory/memory.limit_in_bytes": 5000},
    ),
}


@pytest.mark.parametrize("name", GROUPS)
def test_a_control_groups_limit_is_found(name, tmp_path):
    membership, limits = GROUPS[name]
    files = {f"sys/fs/cgroup/{path}": limit for path, limit in limits.items()}
    for path, content in {"proc/self/cgroup": membership, **files}.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{content}\n")
    assert memory.cgroup_limit(tmp_path) == 5000


def test_other_systems_have_no_such_limit(tmp_path):
    assert memory.cgroup_limit(tmp_path) == np.inf


def test_a_device_without_statistics_does_not_count_as_endless(monkeypatch):
    monkeypatch.setattr(devices, "accelerators", lambda: 1)
    assert jax.devices()[0].memory_stats() is None
    assert memory.room_for(2**28, is_alone=True) == 8


@pytest.mark.parametrize("has_weights", [False, True])
def test_a_panels_risk_goes_in_chunks_with_one_row_of_weights(has_weights, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(640, 150))
    weights = rng.uniform(size=640) if has_weights else None
    seen, call = set(), programs.call

    def watched(function, functional, q, chunk, **options):
        seen.add((chunk.x.shape, chunk.weights.shape))
        return call(function, functional, q, chunk, **options)

    monkeypatch.setattr(evaluation, "room_for", lambda *_, **__: 40)
    monkeypatch.setattr(programs, "call", watched)
    mean = np.average(x, 0, weights)
    spread = np.sqrt(np.average((x - mean) ** 2, 0, weights))
    np.testing.assert_allclose(jq.Mean().risk(x, weights), mean + spread)
    np.testing.assert_allclose(
        jq.Mean().identifier(x, weights), 1 + (x - mean) / spread
    )
    assert seen == {((32, 640), (1, 640))}


def test_a_gradient_passes_through_the_chunks_on_a_device(monkeypatch):
    x = np.random.default_rng(0).normal(size=(640, 150))
    monkeypatch.setattr(evaluation, "room_for", lambda *_, **__: 64)
    gradient = jax.grad(lambda x: jq.Mean().risk(x).sum())(x)
    expected = (1 + (x - x.mean(0)) / x.std(0)) / 640
    np.testing.assert_allclose(gradient, expected, atol=1e-7)
