"""The code in the manual's guides, as one shell script. The tests run it in a container."""

import re
from pathlib import Path

SHELL_PAGES = (
    "guide-healpix.md",
    "guide-clusters.md",
    "guide-radio.md",
    "guide-survey.md",
    "light-curves.md",
)
PYTHON_PAGES = ("guide-python.md", "python.md")


def blocks(page, language):
    text = Path(__file__).with_name(page).read_text("utf-8")
    found = re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    if not found:
        raise LookupError(f"{page} has no block of {language}")
    return found


def script():
    commands = [block for page in SHELL_PAGES for block in blocks(page, "sh")]
    code = [block for page in PYTHON_PAGES for block in blocks(page, "python")]
    return f"{''.join(commands)}MPLBACKEND=agg python - <<'END'\n{''.join(code)}END\n"
