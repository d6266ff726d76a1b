"""The site: `sphinx-build -W docs site`."""

import re
from pathlib import Path

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

import hetinc

project, release = "hetinc", hetinc.__version__
# The literal blocks of docstrings hold formulas, which are not to be coloured as Python.
highlight_language = "text"
lexers["csv"] = TextLexer()  # Pygments has none of that name
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
# As MathML, equations need nothing from the internet, which a register's server does not reach.
extensions.append("sphinxcontrib.katex")
katex_options, katex_css_path = "output: 'mathml',", "equations.css"
html_static_path = ["static"]
html_theme, html_title, html_show_copyright = "furo", "hetinc", False
exclude_patterns = ["examples"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
napoleon_attr_annotations = False
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]  # which takes several names in an entry
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
}
_REFERENCE = Path(__file__).with_name("reference")


def write_page(name: str, value: object) -> None:
    """A page for a public name, from its docstring. A module's page lists those of its own names."""
    lines = [name, "=" * len(name), ""]
    if members := getattr(value, "__all__", None):
        if value is hetinc:
            lines[:2] = ["Every public name", "=" * 17]
        lines += [
            f".. automodule:: {value.__name__}",
            "   :no-index:",
            "",
            ".. toctree::",
            "   :maxdepth: 1",
            "",
        ]
        for member in sorted(members, key=str.lower):
            lines.append(f"   {member} <{file_of(f'{name}.{member}')}>")
            write_page(f"{name}.{member}", getattr(value, member))
    elif callable(value):
        kind = "class" if isinstance(value, type) else "function"
        inherited = ["   :members:", "   :inherited-members: Module, tuple, BaseException, ValueError"] * (
            kind == "class"
        )
        lines += [f".. auto{kind}:: {home_of(name)}", *inherited]
    else:
        lines.append(", ".join(f"``{item}``" for item in value))
    (_REFERENCE / f"{file_of(name)}.rst").write_text("\n".join(lines) + "\n")


def home_of(name: str) -> str:
    """`hetinc::bpp.fit`, since `hetinc.bpp` is an attribute and cannot be imported by that name."""
    return name.replace(".", "::", 1)


def file_of(name: str) -> str:
    """Distinct even where case is ignored, as for `Moments` and `moments`."""
    return re.sub(r"\.([A-Z]\w*)$", r".\1-", name)


_REFERENCE.mkdir(exist_ok=True)
write_page("hetinc", hetinc)
