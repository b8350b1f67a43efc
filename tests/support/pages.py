"""Reading a report's page as a person would."""

import html
import re
from pathlib import Path


def visible_text(page):
    """Return a page's words, without its tags, styles and embedded images."""
    source = re.sub(r"(?s)<(style|script)\b.*?</\1>", " ", Path(page).read_text(encoding="utf-8"))
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", source)).split())
