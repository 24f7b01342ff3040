import os

import psutil
import pytest
import torch

from tracenorm_torch.runtime import kernels, memory
from tracenorm_torch.runtime.kernels import add_product, product
from tracenorm_torch.runtime.memory import budget_bytes, room_in_cgroups

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": 10**9, "job/memory.stat": "file 5\nanon 300000000", "job/step/memory.max": "max"},
        ),
        ("4:memory:/outside", {"memory/memory.limit_in_bytes": 10**9, "memory/memory.stat": "total_rss 300000000"}),
    ],
)
def test_a_limit_on_any_enclosing_cgroup_counts_less_what_is_used(tmp_path, line, files):
    for name, content in (files | {"membership": f"5:cpu:/job\n{line}"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert list(room_in_cgroups(tmp_path / "membership", tmp_path)) == [7 * 10**8]
    assert list(room_in_cgroups(tmp_path / "absent", tmp_path)) == []


def test_ranks_on_one_machine_share_the_default_budget_but_not_a_given_one(monkeypatch):
    monkeypatch.setattr(memory, "room_in_cgroups", lambda: [8000])
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert (budget_bytes(None, CPU), budget_bytes("2 KiB", CPU)) == (1000, 2048)


@pytest.mark.skipif(not psutil.LINUX, reason="needs rlimits that are enforced")
@pytest.mark.parametrize(("name", "usage"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_an_rlimit_counts_less_what_is_used(name, usage, monkeypatch):
    monkeypatch.delenv("LOCAL_WORLD_SIZE", raising=False)
    process, limit = psutil.Process(), getattr(psutil, name)
    before = process.rlimit(limit)
    process.rlimit(limit, (getattr(process.memory_info(), usage) + 2**28, before[1]))
    try:
        free = memory.free_bytes(CPU)
        cause = memory.out_of_memory_cause(RuntimeError("could not create a primitive"))
    finally:
        process.rlimit(limit, before)
    assert free == pytest.approx(2**28, rel=0.1)
    assert cause is not None


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-4), (torch.bfloat16, 0.5)])
def test_a_product_is_added_in_tiles(dtype, error):
    generator = torch.Generator().manual_seed(0)
    a, b, total = (torch.randn(shape, generator=generator) for shape in [(300, 20), (300, 8000), (20, 8000)])
    expected = total.double() + a.double().T @ b.double()
    add_product(total, a.to(dtype).T, b)
    assert (total - expected).abs().max() < error


def test_a_wide_product_is_added_without_a_copy_of_the_data(monkeypatch):
    operands = []
    monkeypatch.setattr(kernels, "_suits_onednn", lambda *_: True)
    monkeypatch.setattr(kernels, "_onednn_product", lambda a, b, bias: operands.append(b) or a @ b)
    a, b, total = torch.arange(1800.0).view(600, 3) % 5, torch.arange(24_000.0).view(3, -1) % 7, torch.ones(600, 8000)
    add_product(total, a, b)
    assert torch.equal(total, a @ b + 1) and len(operands) > 1 and all(operand is b for operand in operands)


def test_kernel_caches_are_limited_only_where_the_user_has_not_said(monkeypatch):
    monkeypatch.delenv("LRU_CACHE_CAPACITY", raising=False)
    monkeypatch.setenv("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "999")
    before = dict(os.environ)
    with kernels._small_kernel_caches():
        assert dict(os.environ) == before | {"LRU_CACHE_CAPACITY": "128"}
    assert dict(os.environ) == before


def test_kernel_caches_are_limited_before_a_processor_takes_its_first_bfloat16_product(monkeypatch):
    for name in (*kernels._CACHE_SIZES, "DNNL_PRIMITIVE_CACHE_CAPACITY", "ONEDNN_MAX_CPU_ISA", "DNNL_MAX_CPU_ISA"):
        monkeypatch.delenv(name, raising=False)
    seen, matmul = [], torch.Tensor.__matmul__
    monkeypatch.setattr(kernels, "_cpu", lambda: {"cpu_name": "Intel Xeon", "amx_bf16": True})
    monkeypatch.setattr(kernels, "_onednn_is_on", lambda: True)
    monkeypatch.setattr(kernels, "_bfloat16_works", kernels._bfloat16_works.__wrapped__)
    monkeypatch.setattr(torch.Tensor, "__matmul__", lambda a, b: seen.append(dict(os.environ)) or matmul(a, b))
    assert kernels.has_fast_bfloat16(CPU)
    assert [int(seen[0][name]) for name in kernels._CACHE_SIZES] == [32, 32]


def test_a_tall_product_is_filled_in_pieces():
    a, b, bias = torch.arange(40_000.0).view(-1, 2) % 7, torch.arange(1000.0).view(2, -1), torch.arange(500.0)
    assert memory.needs_fresh_pages(a, len(a), b.shape[1]) and torch.equal(product(a, b, bias), a @ b + bias)
