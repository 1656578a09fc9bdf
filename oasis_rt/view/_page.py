"""Joins the files in `assets` into one page that loads nothing else."""

import base64
import hashlib
import json
from importlib import resources
from typing import Any, Literal

_SHARED_SCRIPTS = ("common.js", "field.js", "field-labels.js", "timeline.js")
_SCRIPTS = {
    "report": (
        "cell-table.js",
        "cell-editor.js",
        "histogram.js",
        "responses.js",
        "trigger-check.js",
        "report.js",
    ),
    "monitor": ("commands.js", "monitor.js"),
}

_DOCUMENT = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<link rel="icon" href="data:,">
<title>oasis_rt</title>
<style>{style}</style>
</head>
<body>
<noscript>This page needs JavaScript.</noscript>
{body}
<script type="application/json" id="data">{data}</script>
<script>{script}</script>
</body>
</html>
"""


def page(name: Literal["report", "monitor"], data: Any = None) -> str:
    """The whole page. The browser runs no script but this one, and only the monitor may connect anywhere."""
    style = _asset("page.css")
    script = "\n".join(map(_asset, (*_SHARED_SCRIPTS, *_SCRIPTS[name])))
    policy = f"default-src 'none'; img-src data:; style-src {_digest(style)}; script-src {_digest(script)}"
    return _DOCUMENT.format(
        policy=f"{policy}; connect-src 'self'" if name == "monitor" else policy,
        style=style,
        body=_asset(f"{name}.html").replace("<!-- field.html -->", _asset("field.html")),
        data=to_json(data).replace("<", "\\u003c"),  # so that no text can end the script element
        script=script,
    )


def to_json(data: Any) -> str:
    return json.dumps(data, allow_nan=False, separators=(",", ":"))


def _asset(name: str) -> str:
    return (resources.files("oasis_rt.view") / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
