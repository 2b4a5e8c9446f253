"""Renders the HTML and XML templates, escaping every value."""

import re
from typing import Any

import jinja2

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("covmap.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)


def fill(template: str, **values: Any) -> bytes:
    return _NOT_IN_XML.sub("\ufffd", _TEMPLATES.get_template(template).render(values)).encode()
