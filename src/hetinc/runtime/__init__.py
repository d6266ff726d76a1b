"""The machine: devices, caches, memory limits, atomic files and checkpoint folders."""
