"""Filling in the HTML templates in the folder `templates`, with Jinja.

Jinja escapes every value, so a user's text is never taken for HTML. No template is ever a user's.
"""

import jinja2

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("hetinc.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,  # a misspelt name is an error, and not an empty space
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(template: str, **values: object) -> str:
    """The HTML of the template with this file name, filled in with `values`."""
    return _TEMPLATES.get_template(template).render(**values)
