"""Show a notebook's prose, figures, tables and claims, and write them to figures/ and results/."""

import json
from collections.abc import Iterable
from inspect import cleandoc
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from IPython.display import Image, Markdown, display
from matplotlib.figure import Figure

from support.project import project_root
from support.style import use_style

SCREEN_PIXELS_PER_INCH = 125


def say(text: str) -> None:
    """Prose with computed numbers in it."""
    display(Markdown(cleandoc(text)))


def listed(items: Iterable[Any], empty: str = "none") -> str:
    """Items as they stand in a sentence: "a, b and c"."""
    words = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]])) or empty


def span(values: Iterable[float], form: str = ".2f") -> str:
    """The range of some numbers as it stands in a sentence: "0.8 to 2.1"."""
    series = pd.Series(list(values), dtype=float).dropna()
    if series.empty:
        return "no value"
    return " to ".join(dict.fromkeys(format(end, form) for end in (series.min(), series.max())))


def markdown(table: pd.DataFrame, form: str = ".3g") -> str:
    """A table without its index, with a dash for what is absent."""

    def text(value: Any) -> str:
        if pd.isna(value):
            return "-"
        return format(value, form) if isinstance(value, float) else str(value).replace("|", r"\|")

    return table.astype(object).map(text).to_markdown(index=False, disable_numparse=True)


def show(table: pd.DataFrame, form: str = ".3g") -> None:
    display(Markdown(markdown(table, form)))


def verdict(tests: Iterable[bool]) -> str:
    """The one rule of the ledger. A claim has one test for each case or point that it covers."""
    passed = [bool(test) for test in tests]
    if not passed:
        return "not tested"
    if all(passed):
        return "reproduced"
    return "partly reproduced" if any(passed) else "not reproduced"


class Publisher:
    """The outputs of one notebook."""

    def __init__(self, notebook: str) -> None:
        use_style()
        self.notebook = notebook
        self.folder = project_root() / "figures"
        self.folder.mkdir(exist_ok=True)
        self._claims: dict[str, dict[str, str]] = {}
        self._metrics: dict[str, float | None] = {}

    def figure(self, figure: Figure, name: str) -> None:
        # Without a date, the same figure gives the same bytes.
        figure.savefig(self.folder / f"{name}.pdf", metadata={"CreationDate": None})
        figure.savefig(picture := self.folder / f"{name}.png")
        plt.close(figure)
        width = round(figure.get_figwidth() * SCREEN_PIXELS_PER_INCH)
        display(Image(picture.read_bytes(), width=width, alt=name.replace("_", " ")))

    def table(self, table: pd.DataFrame, name: str, form: str = ".2f") -> None:
        """Text between dollar signs is mathematics, in Markdown and in LaTeX."""
        latex = table.map(_latex).rename(columns=_latex)
        texts = {
            "csv": table.to_csv(index=False, float_format=f"%{form}", lineterminator="\n"),
            "md": markdown(table, form) + "\n",
            "tex": latex.to_latex(index=False, float_format=f"%{form}", na_rep="--"),
        }
        for suffix, text in texts.items():
            (self.folder / f"{name}.{suffix}").write_text(text, encoding="utf-8", newline="\n")
        show(table, form)

    def claim(self, claim: str, *, paper: str, ours: str, rule: str, tests: Iterable[bool]) -> None:
        """Judge one of the paper's claims and enter it in the ledger."""
        judged = verdict(tests)
        entry = {"claim": claim, "paper": paper, "ours": ours, "verdict": judged}
        self._claims[claim] = entry | {"notebook": self.notebook, "rule": rule}
        self._write_findings()
        say(f"> **{claim}: {judged}.**  \n> Paper: {paper}.  \n> Ours: {ours}.  \n> Test: {rule}.")

    def metrics(self, **numbers: float) -> None:
        """Headline numbers, for `dvc metrics show`."""
        for name, number in numbers.items():
            self._metrics[name] = None if pd.isna(number) else float(f"{number:.4g}")
        self._write_findings()

    def _write_findings(self) -> None:
        path = project_root() / "results" / "findings" / f"{self.notebook}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        findings = {"claims": list(self._claims.values()), "metrics": self._metrics}
        path.write_text(json.dumps(findings, indent=2) + "\n", encoding="utf-8", newline="\n")


def _latex(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    escapes = str.maketrans({character: f"\\{character}" for character in "%&#_"})
    parts = value.split("$")
    return "$".join(part if k % 2 else part.translate(escapes) for k, part in enumerate(parts))
