"""Options are read from docstrings with every kind of section, and are passed on to a wrapper's."""

import inspect

from hetinc.options import docstring_entries, docstring_with_options


def build(panel, *, lowest=0, highest=1, shape="flat", seed=0):
    """Build a problem.

    A second paragraph, with a formula::

        y: alpha + beta

    Args:
        panel: the data, described
            over two lines.
        lowest, highest: the ends.
        shape (str):
            one paragraph.

            And another: with a colon.
        seed: its own seed.

    Returns:
        problem: not an argument.

    Raises:
        InputError: not one either.

    Example:
        >>> build(panel)
    """


def build_without_args(panel):
    """Build a problem.

    Example:
        >>> build_without_args(panel)
    """


def shared(*, seed=0, fix=None):
    """Options for all.

    Args:
        seed, fix: shared
            options.
    """


def estimate(problem, *, steps=3):
    """Estimate a problem.

    Args:
        problem: what to estimate.
        steps: the limit.

    Returns:
        The result.
    """


def wrapper(function, other):
    def wrapped():
        pass

    wrapped.__doc__ = docstring_with_options(function, other)
    return wrapped


def headings(function):
    return [line for line in inspect.getdoc(function).splitlines() if line[:-1].isalpha() and line[-1] == ":"]


def test_every_entry_of_a_section_is_read_and_nothing_else():
    assert docstring_entries(build, "Args") == {
        "panel": "the data, described over two lines.",
        "lowest, highest": "the ends.",
        "shape": "one paragraph. And another: with a colon.",
        "seed": "its own seed.",
    }


def test_a_wrapper_gains_only_the_options_that_it_does_not_describe():
    assert docstring_entries(wrapper(build, shared), "Args") == docstring_entries(build, "Args") | {
        "fix": "shared options."
    }


def test_a_wrapper_does_not_gain_a_positional_argument():
    assert docstring_entries(wrapper(build, estimate), "Args") == docstring_entries(build, "Args") | {
        "steps": "the limit."
    }


def test_a_wrapper_keeps_its_sections_in_order():
    assert headings(wrapper(build, estimate)) == ["Args:", "Returns:", "Raises:", "Example:"]


def test_new_sections_come_before_the_example():
    assert headings(wrapper(build_without_args, estimate)) == ["Args:", "Returns:", "Example:"]


def test_a_wrapper_returns_what_the_second_function_does():
    assert "Returns:\n    The result.\n" in wrapper(build, estimate).__doc__


def test_a_function_with_no_docstring_still_gains_the_options():
    assert docstring_entries(wrapper(lambda panel: None, shared), "Args") == {"seed, fix": "shared options."}
