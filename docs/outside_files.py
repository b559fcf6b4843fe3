"""An MkDocs hook: the README becomes the first page, and files that pages link to outside docs/ join the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)\)")


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    readme = re.sub(r"\]\((?!docs/|\w+:)", "](../", readme).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    linked = {name for page in files.documentation_pages() for name in OUTSIDE.findall(page.content_string)}
    for name in linked:
        if (ROOT / name).is_file():
            # As text, so that a browser shows it.
            files.append(File.generated(config, f"source/{name}.txt", abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown, page, **_):
    return markdown if "/" in page.file.src_uri else OUTSIDE.sub(r"](source/\1.txt)", markdown)
