"""Any number of shapes in one process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# In a process of its own, since it clears JAX's caches.
MANY_SHAPES = """
import jax, jax.numpy as jnp, numpy as np
from jaxcomp.backend.cpu import executables
from jaxcomp.backend.compilation import Compiled
import jaxcomp as jc

stage, counts = Compiled(lambda x: jnp.sin(x).sum()), []
theirs = jax.jit(lambda x: print("traced") or x)
theirs(1.0)
executables.SECONDS_BETWEEN_COUNTS = 0
executables.USUAL_LIMIT = 60
with executables.watched():
    stage(np.ones(100))  # shows how many mappings are not ours
    theirs(1.0)
    print("since")
    for length in range(30, 60):
        stage(np.ones(length))
    theirs(1.0)
    for way in (stage, jax.jit(jnp.cos), jnp.exp):
        for length in range(2, 22):
            way(np.ones(length))
            counts.append(len(jax.devices()[0].client.live_executables()))

# What a program compiles between its calls of the library is left alone.
jc.complete(np.ones((3, 3)), 1, solver=jc.ScaledASD(max_steps=1))
for length in range(2, 62):
    jnp.tan(np.ones(length))
print(max(counts), len(jax.devices()[0].client.live_executables()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits mappings")
def test_stages_jit_and_eager_operations_let_their_executables_go():
    command, environment = [sys.executable, "-c", MANY_SHAPES], os.environ | {"JAX_PLATFORMS": "cpu"}
    result = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2000:]
    *traces, most, left = result.stdout.partition("since")[2].split()
    assert not traces  # letting go of our own was enough
    assert 2 < int(most) < 25  # the three ways compile 20 each
    assert int(left) >= 60
