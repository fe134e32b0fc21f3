"""Write a version-1 file of each of the kinds, and what each gave. It needs release 0.1.0.

Run as ``python -m tests.storage.make_version_1_kinds``, and not again once the files exist.
"""

import json
from pathlib import Path

from tests.storage import kinds

folder = Path(__file__).with_name("version_1_kinds")
folder.mkdir()
figures = {}
for name in kinds.KINDS:
    results = kinds.fit(name)
    results.save(folder / f"{name}.bbe")
    figures[name] = kinds.figures(results)
(folder / "figures.json").write_text(json.dumps(figures) + "\n")
