"""Draw the tutorials' pictures by running their code: ``python docs/draw.py``."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
#: For each page, the files that its code writes and the pictures that they become.
PICTURES = {
    "tutorial-engineer.md": {"motor-policy.png": "motor-policy.png"},
    "tutorial-rl.md": {"runs/archery/**/*inference-by-evaluations.png": "archery-curves.png"},
}

if __name__ == "__main__":
    for page, pictures in PICTURES.items():
        text = (DOCS / page).read_text(encoding="utf-8")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
            for written, picture in pictures.items():
                shutil.copy(min(Path().glob(written)), DOCS / "images" / picture)
