"""Descriptions of two GPUs, for which XLA's CUDA back end can compile with no GPU and no driver."""

import functools
from typing import NamedTuple

import jax
from jax.experimental import topologies

_SHARE_FOR_JAX = 0.75  # of a GPU's memory, which is JAX's default limit

# The fields of XLA's GpuTargetConfigProto. Those written out here are the same for both cards.
_TARGET = """
platform_name: "CUDA"  device_description_str: "{card.name}"
runtime_version {{ major: 12 minor: 9 }}  dnn_version_info {{ major: 9 minor: 7 }}
gpu_device_info {{
  cuda_compute_capability {{ major: {card.capability[0]} minor: {card.capability[1]} }}
  device_memory_size: {card.memory}  threads_per_warp: 32  threads_per_block_limit: 1024  fpus_per_core: 128
  registers_per_core_limit: 65536  registers_per_block_limit: 65536  shared_memory_per_block: 49152
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  {card.fields}
}}"""


class Card(NamedTuple):
    """A GPU: its compute capability, its bytes of memory, and the rest of XLA's description of it."""

    name: str
    capability: tuple[int, int]
    memory: int
    fields: str

    @property
    def usable_bytes(self) -> int:
        """The limit that JAX would report on this card."""
        return int(_SHARE_FOR_JAX * self.memory)


RTX_4060 = Card(
    "RTX 4060",
    (8, 9),
    8_000_000_000,
    """core_count: 24  clock_rate_ghz: 2.46  memory_bandwidth: 272000000000  l2_cache_size: 25165824
    threads_per_core_limit: 1536  shared_memory_per_block_optin: 101376  shared_memory_per_core: 102400""",
)
H100 = Card(
    "H100",
    (9, 0),
    80_000_000_000,
    """core_count: 132  clock_rate_ghz: 1.98  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
    threads_per_core_limit: 2048  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472""",
)
CARDS = {"rtx4060": RTX_4060, "h100": H100}


@functools.cache
def device_of(card: Card) -> jax.Device:
    """A device that JAX can compile for, and cannot run on."""
    target = _TARGET.format(card=card)
    return topologies.get_topology_desc(card.name, "cuda", target_config=target, topology="1x1x1").devices[0]
