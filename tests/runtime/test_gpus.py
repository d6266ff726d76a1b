"""What hetinc does about a GPU when it starts."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

IMAGE = (Path(__file__).parents[2] / "docker" / "cuda.Dockerfile").read_text()


@pytest.mark.parametrize("platforms", [*re.findall(r"JAX_PLATFORMS=(\S+)", IMAGE), "cuda,cpu"])
def test_a_gpu_that_is_asked_for_and_missing_is_an_error(platforms):
    hidden = os.environ | {"JAX_PLATFORMS": platforms, "CUDA_VISIBLE_DEVICES": ""}
    ran = subprocess.run(
        [sys.executable, "-m", "hetinc", "doctor"], env=hidden, capture_output=True, text=True
    )
    assert ran.returncode == 2
    assert "asks for a GPU, and JAX has none" in ran.stderr


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, "false"),
        ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, "true"),
        ({"XLA_CLIENT_MEM_FRACTION": ".3"}, ""),
    ],
)
def test_a_process_takes_gpu_memory_as_it_needs_it_unless_told_otherwise(given, expected):
    others = {name: value for name, value in os.environ.items() if not name.startswith("XLA_")}
    code = "import os, hetinc; print(os.environ.get('XLA_PYTHON_CLIENT_PREALLOCATE', ''))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=others | given, text=True).strip()
        == expected
    )
