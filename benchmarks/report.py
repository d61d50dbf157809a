"""Writing a benchmark's results into the page that shows them."""

import os
import platform
import re
from pathlib import Path

import jax

# A time that includes compiling must not depend on what earlier runs have left on disk.
os.environ["MDJAX_CACHE"] = "off"

DOCS = Path(__file__).parent.parent / "docs"


def machine() -> str:
    """The hardware and versions of this run."""
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        found = re.search(r"model name\s*: (.*)", info.read_text())
        processor = found[1] if found else processor
    device = jax.devices()[0]
    where = "no accelerator" if device.platform == "cpu" else device.device_kind
    return (
        f"{processor}, {os.cpu_count()} cores, {where}; Python {platform.python_version()}, "
        f"JAX {jax.__version__}"
    )


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def publish(page: str, section: str, text: str) -> None:
    """Replace what stands between a section's two markers in a page of the docs."""
    path = DOCS / page
    start, end = f"<!-- {section} -->", f"<!-- end {section} -->"
    before, rest = path.read_text().split(start)
    path.write_text(f"{before}{start}\n\n{text}\n\n{end}{rest.split(end)[1]}")
