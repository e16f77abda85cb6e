"""Run the manual's recipes as they stand, which draws their pictures: all, or those that are named.

python experiments/recipes.py [NAME...]
"""

import os
import re
import sys
from pathlib import Path

os.chdir(Path(__file__).parents[1] / "docs" / "recipes")
for page in [Path(f"{name}.md") for name in sys.argv[1:]] or sorted(Path().glob("*.md")):
    (code,) = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    exec(code, {})
