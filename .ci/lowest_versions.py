"""Print a pip constraint for each requirement in pyproject.toml, at the lowest version allowed."""

import re
from pathlib import Path

REQUIREMENT = re.compile(r'"(?P<name>[\w-]+)(?:\[[\w,]+\])?>=(?P<version>[\d.]+)')

text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
project = text[text.index("[project]") :]
for requirement in REQUIREMENT.finditer(project):
    print(f"{requirement['name']}=={requirement['version']}")
