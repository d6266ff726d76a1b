"""The parts of `compile_for_gpu.py`: the cards, capturing programs for them, and reading what is compiled."""
