"""Following a page of the manual as a reader would, in an empty folder.

- A block whose first line is a comment with just a file's name is saved as that file.
  Hydra's `# @package` line may stand before that comment.
- Other `sh` and `python` blocks are run, unless `<!-- not run -->` stands before them.
- A `text` block shows part of what the last command printed. Its words must be there, line by line.
  Its numbers may differ, as they do between processors and versions of NumPy.

`python -m tests.docs.pages PAGE FOLDER` prints the real output, to copy into a page.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

_BLOCK = re.compile(r"^(<!-- not run -->\s*)?```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_FILE_NAME = re.compile(r"(?:# @package .*\n)?# ([\w/.-]+\.\w+)\n")
_NUMBER = re.compile(r"[-+]?\d[\d,.]*(e[-+]?\d+)?")


def follow(page, folder, show=lambda text: None):
    """Returns the number of blocks that were run."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    printed, count = "", 0
    for skipped, language, text in _BLOCK.findall(page.read_text(encoding="utf-8")):
        if skipped:
            continue
        if named := _FILE_NAME.match(text):
            file = folder / named[1]
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text, encoding="utf-8")
        elif language in ("sh", "python"):
            done = subprocess.run(
                ["bash", "-eo", "pipefail", "-c", text]
                if language == "sh"
                else ["python", "-c", text],
                cwd=folder,
                env=os.environ | {"PATH": path},
                capture_output=True,
                text=True,
                timeout=600,
            )
            printed, count = done.stderr + done.stdout, count + 1
            show(f"{text}{'-' * 40}\n{printed}")
            assert done.returncode == 0, f"{text}\n{printed}"
        elif language == "text":
            lines = {_words(line) for line in printed.splitlines()}
            for line in text.splitlines():
                is_shown = line.strip() in ("", "...", "…") or _words(line) in lines
                assert is_shown, f"{page.name} shows\n{line}\nbut the command printed\n{printed}"
    return count


def _words(line):
    return " ".join(_NUMBER.sub("0", line).split())


if __name__ == "__main__":
    Path(sys.argv[2]).mkdir(parents=True)
    follow(Path(sys.argv[1]), Path(sys.argv[2]), print)
