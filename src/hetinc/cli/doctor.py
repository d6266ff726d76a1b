"""`hetinc doctor`."""

import os
import platform
import sys
from collections.abc import Iterator

import click

import hetinc
from hetinc.runtime.gpus import unused_gpu

DISAGREES = 1


@click.command()
def doctor() -> None:
    """Describe this machine, and check its answers against stored ones.

    The exit status is 1 if any differs.
    """
    from hetinc.studies import reference

    for topic, text in _machine():
        click.echo(f"{topic + ':':<11}{text}")
    stored = reference.stored()
    click.echo(f"\nRelative gaps to the answers of {stored['made with']}:")
    agreed = []
    for name, values in stored["answers"].items():
        gap = reference.gap(reference.answers(name), values)
        agreed.append(gap <= reference.TOLERANCE)
        click.echo(f"  {name:<28}{gap:8.1e}  {'ok' if agreed[-1] else 'DIFFERS'}")
    if not all(agreed):
        click.echo(
            f"\nSome answers differ by more than {reference.TOLERANCE:g}. Run this again with "
            "JAX_PLATFORMS=cpu: if they then agree, do not trust this device; if not, suspect the versions."
        )
        sys.exit(DISAGREES)


def _machine() -> Iterator[tuple[str, str]]:
    import jax

    libraries = ", ".join(f"{name} {_version(name)}" for name in ("jax", "jaxlib", "numpy", "distributed"))
    yield "Versions", f"hetinc {hetinc.__version__}, Python {platform.python_version()}, {libraries}"
    yield "Host", f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores"
    for device in jax.local_devices():
        limit = (device.memory_stats() or {}).get("bytes_limit")
        yield f"Device {device.id}", device.device_kind + (f", {limit / 1e9:.1f} GB usable" if limit else "")
    if cause := unused_gpu():
        yield "GPU", f"NOT USED. This machine has an NVIDIA GPU, but JAX runs without it. {cause}"
    yield "Precision", str(jax.numpy.zeros(()).dtype)
    folder = hetinc.enable_cache()
    sizes = [file.stat().st_size for file in folder.glob("*") if file.is_file()]
    writable = os.access(next(path for path in (folder, *folder.parents) if os.path.exists(path)), os.W_OK)
    state = f"{len(sizes):,} files, {sum(sizes) / 1e6:.0f} MB"
    yield "Cache", f"{folder} ({state if writable else 'not writable, so every run compiles anew'})"


def _version(name: str) -> str:
    import importlib.metadata

    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"
