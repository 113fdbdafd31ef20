"""Rewrites the table at the end of `docs/parameters.md`; `make docs` runs it."""

import sys
from pathlib import Path

import scip_gtri.methods  # noqa: F401 (they add their names to the choices)
from scip_gtri.scip.parameters import PARAMETERS


def reference() -> str:
    """The parameters as a Markdown table."""
    lines = ["| parameter | default | allowed | meaning |", "|---|---|---|---|"]
    for parameter in PARAMETERS.values():
        default = str(parameter.default).upper() if isinstance(parameter.default, bool) else parameter.default
        lines.append(f"| `{parameter.name}` | {default} | {parameter.allowed} | {parameter.help} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    page = Path(sys.argv[1])
    page.write_text(page.read_text("utf-8").partition("| parameter | default |")[0] + reference(), "utf-8")
