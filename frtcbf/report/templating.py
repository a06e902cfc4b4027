"""HTML from the templates. All values are escaped, so a user's text stays text."""

from typing import Any

import jinja2

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("frtcbf.report"), autoescape=True, undefined=jinja2.StrictUndefined
)


def render(name: str, **values: Any) -> str:
    return _TEMPLATES.get_template(name).render(values)
