"""One problem over a mesh, against the result on one device."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxcomp as jc


def agree(*argument_lists, devices, module="tests.kernels.sharded_run"):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    settings = {"cwd": Path(__file__).parents[2], "env": environment, "text": True}
    settings |= {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    processes = [subprocess.Popen([sys.executable, "-m", module, *a], **settings) for a in argument_lists]
    try:
        for process in processes:
            output = process.communicate(timeout=290)[0]
            assert process.returncode == 0, output
            assert "agree" in output.split()
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    agree([], devices=4)


@pytest.mark.slow
def test_two_processes_of_two_devices():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    agree([address, "0"], [address, "1"], devices=2)


def test_what_cannot_be_spread_is_refused():
    lists, mesh = (np.arange(3), np.arange(3), np.ones(3)), Mesh(jax.devices(), "x")
    with pytest.raises(TypeError, match="mesh must be a"):
        jc.Observations.from_entries(*lists, (3, 3), mesh=jax.devices())
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda *lists: jc.Observations.from_entries(*lists, (3, 3), mesh=mesh))(*lists)
