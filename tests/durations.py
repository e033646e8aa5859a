"""Record each file's seconds: `pytest --durations 0 | python -m tests.durations`."""

import collections
import json
import re
import sys
from pathlib import Path

if __name__ == "__main__":
    seconds = collections.Counter()
    for spent, file in re.findall(r"^([\d.]+)s \w+ +(\S+?)::", sys.stdin.read(), re.MULTILINE):
        seconds[file] += float(spent)
    rounded = {file: round(spent) for file, spent in seconds.most_common()}
    (Path(__file__).parent / "data" / "durations.json").write_text(json.dumps(rounded, indent=0) + "\n")
