"""What hetinc needs of the computer that it runs on. Nothing here knows any economics.

- Compiling: `programs` is hetinc's `jit`. It uses `effort` for the compiler's options, `loaded` to keep
  programs in memory, and `executables`, `signatures`, `source` and `cache` to keep them on disk.
- Hardware: `devices`, `gpus` and `memory`.
- Files: `files` writes them safely, `checkpoints` saves finished work, and `plain` prepares values for JSON.
"""
