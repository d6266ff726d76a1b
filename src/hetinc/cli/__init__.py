"""The `hetinc` command line, which only connects flags to the library's functions.

`main` gathers the commands, each of which has the module of its name. `arguments`, `inputs` and `studies`
define the flags that they share, and `output` saves and prints results. A command's docstring is its
`--help`. Commands import NumPy, pandas and JAX only once they run, so that `--help` is quick.
"""
