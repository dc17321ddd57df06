"""The C++ kernels against their definitions in JAX, under every transform, and under AddressSanitizer."""

import ctypes
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import jaxcomp as jc
from jaxcomp.backend.cpu import library
from jaxcomp.experiments.kernel_check import all_kernels, inputs
from jaxcomp.linalg import thin

ROOT = Path(__file__).parents[2]
SOURCES = ROOT / "jaxcomp" / "backend" / "cpu" / "cpp"
pytestmark = [
    pytest.mark.float64,
    pytest.mark.skipif(shutil.which("c++") is None or os.getenv("JAXCOMP_NATIVE") == "0", reason="no native kernels"),
]


def without_the_library():
    return mock.patch.object(library, "load", return_value=library.Library(None, "pure JAX"))


def by_definition(function, *arguments):
    with without_the_library():
        return jax.jit(lambda *arguments: function(*arguments))(*arguments)


def assert_agree(found, expected, tolerance=1e-11):
    for (path, a), b in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        assert a.dtype == b.dtype
        assert_allclose(a, b, atol=tolerance * np.abs(b).max(), rtol=0, err_msg=jax.tree_util.keystr(path))


def python(*arguments, **environment):
    command, environment = [sys.executable, *arguments], os.environ | environment
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_every_kernel_of_the_library_is_used_by_these_tests():
    assert jc.kernel_path().startswith("native")
    used = re.findall(r'kernel = "(\w+)"', jax.jit(all_kernels).lower(*inputs(5, np.float64)).as_text())
    assert set(used) == set(re.findall(r'kernel == "(\w+)"', (SOURCES / "kernels.h").read_text()))


@pytest.mark.parametrize(
    ("dtype", "rank", "fraction"),
    [(np.float64, rank, 0.2) for rank in (1, 3, 4, 7, 10, 18, 67)]
    + [(np.float32, rank, 0.2) for rank in (2, 5, 12, 21, 27)]
    + [(np.float64, 5, 0.7)],
)
def test_kernels_match_their_definitions(dtype, rank, fraction):
    arguments = inputs(rank, dtype, fraction=fraction)
    assert_agree(jax.jit(all_kernels)(*arguments), by_definition(all_kernels, *arguments), 3e3 * np.finfo(dtype).eps)


def test_threads_share_a_large_problem_and_results_repeat_to_the_last_bit():
    arguments, run = inputs(10, np.float64, (3000, 500), 0.05), jax.jit(all_kernels)
    first = run(*arguments)
    assert_agree(first, by_definition(all_kernels, *arguments))
    for _ in range(5):
        jax.tree.map(assert_array_equal, run(*arguments), first)


def test_nested_batches_of_different_arguments():
    observed, u, v, a, b = inputs(5, np.float64)
    inner = jax.vmap(lambda u, v: all_kernels(observed, u, v, a, b), (2, None))
    batched, stacks = jax.vmap(inner, (None, 0)), (np.stack([u, a, u + a], 2), np.stack([v, b]))
    assert_agree(jax.jit(batched)(*stacks), by_definition(batched, *stacks))


def test_derivatives_and_transposes():
    observed, u, v, a, b = inputs(2, np.float64, (20, 30))

    @jax.jit
    def function(u, v):
        results = all_kernels(observed, u, v, a, b) | {"balance": None}  # which derivatives hold fixed
        return sum(jnp.sum(x**2) for x in jax.tree.leaves(results))

    check_grads(function, (u, v), 1, eps=1e-6)
    check_grads(jax.jit(lambda u, v: observed.normal(u, v, a, b)), (u, v), 2)
    (pulled,) = jax.linear_transpose(lambda x: observed @ x, v)(jnp.asarray(u))
    assert_allclose(pulled, observed.T @ u, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
def test_qr_of_dependent_columns_at_any_scale(scale):
    matrix = np.random.default_rng(0).standard_normal((50, 6))
    matrix[:, 0], matrix[:, 3], matrix[:, 4] = 0, matrix[:, 1], 1e-5 * matrix[:, 4]
    q, r = map(np.asarray, thin.qr(matrix * scale))
    assert_allclose(q.T @ q, np.eye(6), atol=1e-14)
    assert_allclose(q @ np.triu(r / scale), matrix, atol=1e-7 if scale < 1 else 1e-14)


def test_exports_and_arrays_typed_with_a_mesh_use_the_definitions():
    observed, _, v, *_ = inputs(3, np.float64)
    exported = jax.export.export(jax.jit(lambda v: observed @ v), platforms=["cpu"])(v)
    assert library.TARGET not in exported.mlir_module()
    assert_allclose(exported.call(v), observed @ v, atol=1e-12)

    split = {"mesh": Mesh(jax.devices()[:1], "x"), "in_specs": PartitionSpec("x"), "out_specs": PartitionSpec()}
    assert_allclose(jax.shard_map(lambda v: jax.lax.psum(thin.dot(v, v), "x"), **split)(v), np.sum(v**2))


def test_a_factor_of_the_wrong_shape_is_refused():
    observed, u, v, *_ = inputs(3, np.float64)
    with pytest.raises(ValueError, match="83 × 70"):
        observed.sample(jc.LowRank(v, u))
    with pytest.raises(ValueError, match=r"expected \(70, None\)"):
        observed @ u


@pytest.mark.parametrize(("setting", "path"), [("0", "pure JAX (JAXCOMP_NATIVE=0)"), ("portable", "native (portable)")])
def test_the_other_paths_solve_the_demo_and_name_themselves(setting, path):
    result = python("-m", "jaxcomp", "demo", JAXCOMP_NATIVE=setting)
    assert path in result.stdout, result.stderr
    assert float(re.search(r"Error +(\S+)", result.stdout)[1]) < 1e-9


@pytest.mark.parametrize(("content", "reason"), [(None, "not built"), (b"cut short", "did not load")])
def test_a_missing_or_damaged_library_leaves_pure_jax(content, reason, tmp_path, monkeypatch):
    if content:
        (tmp_path / "_portable.abi3.so").write_bytes(content)
    monkeypatch.setattr(library, "FOLDER", tmp_path)
    found = library.load.__wrapped__()
    assert found.file is None
    assert reason in found.description


OTHER_VERSION = """
#include "xla/ffi/api/c_api.h"
extern "C" XLA_FFI_Error* jaxcomp_kernel(XLA_FFI_CallFrame* frame) {
  auto* asked = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start);
  asked->metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR + 1, 0};
  return nullptr;
}
"""
AGREES = """
import pathlib, sys, jax
from tests.backend.test_kernel import *
jax.config.update("jax_enable_x64", True)
library.FOLDER = pathlib.Path(sys.argv[1])
for dtype, rank in (np.float64, 9), (np.float32, 6):
    test_kernels_match_their_definitions(dtype, rank, 0.2)
print(jc.kernel_path())
"""
LOADED_FIRST = """
import pathlib, sys, jax.numpy as jnp, jaxcomp
from jaxcomp.backend.cpu import library
library.FOLDER = pathlib.Path(sys.argv[1])
library.load()
print(jnp.ones(3).sum(), jaxcomp.kernel_path())
"""


def test_a_library_for_another_ffi_version_leaves_pure_jax_and_a_working_backend(tmp_path):
    command = ["c++", "-shared", "-fPIC", "-isystem", jax.ffi.include_dir(), "-xc++", "-", "-o", "_portable.abi3.so"]
    subprocess.run(command, input=OTHER_VERSION, text=True, cwd=tmp_path, check=True)
    result = python("-c", LOADED_FIRST, tmp_path)
    assert re.match(r"3.0 pure JAX .*install jaxcomp again.*version", result.stdout), result.stdout + result.stderr


def test_each_build_that_this_processor_can_run_matches_the_definitions():
    widest = ctypes.CDLL(str(next(library.FOLDER.glob("_portable.*so")))).jaxcomp_widest_build()
    for name, label in [*library.BUILDS.items()][: widest + 1]:
        if label not in jc.kernel_path():
            result = python("-c", AGREES, library.FOLDER, JAXCOMP_NATIVE=name)
            assert result.stdout.strip() == f"native ({label})", result.stderr[-3000:]


@pytest.mark.slow
def test_the_widest_registers_match_the_definitions_on_any_processor(tmp_path):
    """Without the flags for AVX-512 the compiler puts each register together from narrower ones."""
    flags = ["-std=c++17", "-O1", "-fno-strict-aliasing", "-shared", "-fPIC", "-w", "-Wno-psabi"]
    built = ["-isystem", jax.ffi.include_dir(), SOURCES / "avx512.cc", "-o", tmp_path / "_portable.abi3.so"]
    subprocess.run(["c++", *flags, *built], check=True)
    result = python("-c", AGREES, tmp_path)
    assert result.stdout.strip() == "native (portable)", result.stderr[-3000:]


def sanitizer():
    """The environment of a process that loads code built with AddressSanitizer."""
    runtimes = [
        subprocess.check_output(["c++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not all(map(os.path.isabs, runtimes)):
        pytest.skip("the compiler has no AddressSanitizer")
    # Recording where each block was allocated would take half of the run, and finds nothing.
    return {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0"}


@pytest.mark.skipif(sys.platform != "linux", reason="preloads GCC's runtime")
def test_no_index_reads_or_writes_out_of_bounds(tmp_path):
    environment = sanitizer()
    flags = ["-std=c++17", "-fsanitize=address", "-shared", "-fPIC", "-w", "-Wno-psabi"]
    built = tmp_path / "_portable.abi3.so"
    subprocess.run(
        ["c++", *flags, "-isystem", jax.ffi.include_dir(), SOURCES / "portable.cc", "-o", built], cwd=ROOT, check=True
    )
    result = python("-m", "tests.backend.cases", tmp_path, **environment)
    assert result.stdout.split() == [str(built), "clean"], result.stderr[-3000:]
