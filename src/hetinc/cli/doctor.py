"""`hetinc doctor`: describe the installation, and check that it computes the right numbers."""

import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path

import click

import hetinc
from hetinc.runtime.gpus import why_gpu_is_unused

ANSWERS_DIFFER = 1  # the exit status


@click.command()
def doctor() -> None:
    """Check that hetinc gives the right answers on this machine.

    This lists the versions, the devices (CPU or GPU) and the cache of compiled programs. It then runs small
    calculations for each model, and compares them with answers that come with hetinc. The exit status is 1
    if any differs.
    """
    from hetinc.studies import reference

    for topic, text in _facts_about_machine():
        click.echo(f"{topic + ':':<11}{text}")
    stored = reference.stored()
    click.echo(f"\nRelative gaps to the answers of {stored['made with']}:")
    all_agree = True
    for name, expected in stored["answers"].items():
        gap = reference.gap(reference.answers(name), expected)
        agrees = gap <= reference.TOLERANCE  # which is false for NaN too
        click.echo(f"  {name:<28}{gap:8.1e}  {'ok' if agrees else 'DIFFERS'}")
        all_agree = all_agree and agrees
    if not all_agree:
        click.echo(
            f"\nSome answers differ by more than {reference.TOLERANCE:g}. Run this again with "
            "JAX_PLATFORMS=cpu: if they then agree, do not trust this device; if not, suspect the versions."
        )
        sys.exit(ANSWERS_DIFFER)


def _facts_about_machine() -> Iterator[tuple[str, str]]:
    """Yield a topic and a line of text for each fact that the command prints before its checks."""
    import jax

    libraries = ", ".join(f"{name} {_version(name)}" for name in ("jax", "jaxlib", "numpy", "distributed"))
    yield "Versions", f"hetinc {hetinc.__version__}, Python {platform.python_version()}, {libraries}"
    yield "Host", f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores"
    for device in jax.local_devices():
        usable_bytes = (device.memory_stats() or {}).get("bytes_limit")
        memory = f", {usable_bytes / 1e9:.1f} GB usable" if usable_bytes else ""
        yield f"Device {device.id}", device.device_kind + memory
    if cause := why_gpu_is_unused():
        yield "GPU", f"NOT USED. This machine has an NVIDIA GPU, but JAX runs without it. {cause}"
    yield "Precision", str(jax.numpy.zeros(()).dtype)
    yield "Cache", _describe_cache(hetinc.enable_cache())


def _describe_cache(folder: Path) -> str:
    """The folder of compiled programs with its size, or with the news that it cannot be written."""
    sizes = [file.stat().st_size for file in folder.glob("*") if file.is_file()]
    nearest_existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not os.access(nearest_existing, os.W_OK):
        return f"{folder} (not writable, so every run compiles anew)"
    return f"{folder} ({len(sizes):,} files, {sum(sizes) / 1e6:.0f} MB)"


def _version(name: str) -> str:
    """The version of the package `name`, found without importing it, or "not installed"."""
    import importlib.metadata

    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"
