"""Print pip constraints that hold each of the package's own requirements at the lowest version that it allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["plot"], *extras["excel"], *extras["frames"]):
    print(re.sub(">=", "==", requirement))
