"""Turn the executed notebooks into linked HTML pages, without the code that only writes prose.

Usage: python scripts/pages.py FOLDER [EXECUTED_NOTEBOOKS_FOLDER]
"""

import re
import sys
from pathlib import Path

import nbformat
from nbconvert import HTMLExporter
from traitlets.config import Config

LINK_TO_NOTEBOOK = re.compile(r"\]\((\w+)\.ipynb")


def write_pages(folder: Path, executed: Path) -> None:
    notebooks = {path.stem: nbformat.read(path, 4) for path in sorted(executed.glob("*.ipynb"))}
    if not notebooks:
        sys.exit(f"{executed} holds no notebook: run `make repro` first")
    titles = {
        name: nb.cells[0].source.splitlines()[0].lstrip("# ") for name, nb in notebooks.items()
    }
    links = [f"[{title}]({name}.html)" for name, title in titles.items()]
    contents = "# derdispatch notebooks\n\n" + "\n".join(f"1. {link}" for link in links)
    pages = {"index": nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(contents)])}

    for place, (name, notebook) in enumerate(notebooks.items()):
        bar = [f"Previous: {link}" for link in links[:place][-1:]]
        bar += ["[Contents](index.html)", *(f"Next: {link}" for link in links[place + 1 :][:1])]
        top, bottom = (nbformat.v4.new_markdown_cell(" · ".join(bar)) for _ in range(2))
        notebook.cells = [top, *notebook.cells, bottom]
        text = LINK_TO_NOTEBOOK.sub(r"](\1.html", nbformat.writes(notebook))
        pages[name] = nbformat.reads(text, 4)

    folder.mkdir(parents=True, exist_ok=True)
    hidden = {"TagRemovePreprocessor": {"enabled": True, "remove_input_tags": {"prose"}}}
    exporter = HTMLExporter(Config(hidden), exclude_input_prompt=True, exclude_output_prompt=True)
    for name, notebook in pages.items():
        page, _ = exporter.from_notebook_node(
            notebook, {"metadata": {"name": titles.get(name, name)}}
        )
        (folder / f"{name}.html").write_text(page, encoding="utf-8")
    print(f"Open {folder / 'index.html'}")


if __name__ == "__main__":
    write_pages(Path(sys.argv[1]), Path(sys.argv[2] if len(sys.argv) > 2 else "notebooks/executed"))
