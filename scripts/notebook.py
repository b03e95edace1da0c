"""Execute notebooks/NAME.ipynb with papermill into notebooks/executed/NAME.ipynb.

Usage: python scripts/notebook.py NAME

The notebook gets the sections of params.yaml that its parameters cell names. In the executed copy,
a cell tagged `prose` becomes the text that it printed, and the record of when it ran is dropped.
"""

import sys
from pathlib import Path

import nbformat
import papermill
import yaml

LARGEST_BYTES = 2_000_000


def execute(name: str) -> None:
    source, target = Path(f"notebooks/{name}.ipynb"), Path(f"notebooks/executed/{name}.ipynb")
    target.parent.mkdir(exist_ok=True)
    params = yaml.safe_load(Path("params.yaml").read_text(encoding="utf-8"))
    wanted = {section: params[section] for section in papermill.inspect_notebook(source)}
    notebook = papermill.execute_notebook(
        source,
        target,
        parameters=wanted,
        kernel_name="python3",
        progress_bar=False,
        request_save_on_cell_execute=False,
        extra_arguments=["--log-level=CRITICAL"],
    )
    nbformat.write(for_reading(notebook), target)
    if target.stat().st_size > LARGEST_BYTES:
        sys.exit(f"{target} is over {LARGEST_BYTES / 1e6:g} MB, which GitHub is slow to show")


def for_reading(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    cells = []
    for number, cell in enumerate(notebook.cells):
        tags, outputs = cell.metadata.get("tags", []), cell.get("outputs", [])
        # Warnings name files of the machine. They belong in the log, where someone will act.
        for output in outputs:
            if output.get("name") == "stderr":
                print(output.text, file=sys.stderr)
        outputs = [output for output in outputs if output.get("name") != "stderr"]
        if "prose" in tags:
            text = "\n\n".join(output.data["text/markdown"] for output in outputs)
            cell = nbformat.v4.new_markdown_cell(text)
        elif cell.cell_type == "code":
            cell.outputs = outputs
        cell.id, cell.metadata = f"cell-{number}", {"tags": tags} if tags else {}
        cells.append(cell)
    metadata = {"kernelspec": notebook.metadata.kernelspec, "language_info": {"name": "python"}}
    return nbformat.v4.new_notebook(cells=cells, metadata=metadata)


if __name__ == "__main__":
    execute(sys.argv[1])
