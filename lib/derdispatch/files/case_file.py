"""case.yaml: its keys, their values, and the files that they name."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import yaml

from derdispatch.engine.syntax import locate
from derdispatch.errors import InputError
from derdispatch.files.findings import Findings
from derdispatch.files.sizes import MAX_CASE_FILE_MB, MAX_STEPS
from derdispatch.files.text import decode, read_bytes, suggestion
from derdispatch.model.settings import OBJECTIVE_UNITS
from derdispatch.spelling.numbers import FRACTION, MONEY, parse_number

FILE_KEYS = ("feeder", "ders", "profiles")


@dataclass(frozen=True)
class CaseFile:
    """The keys that have a valid value, and the line of every key."""

    path: Path
    values: dict[str, Any]
    lines: dict[str, int]

    def place(self, key: str) -> str:
        line = f", line {self.lines[key]}" if key in self.lines else ""
        return f"{self.path.name}{line}, key {key}"


def read_case_file(path: Path, findings: Findings) -> CaseFile:
    """Read every key that can be read, and record the faults of the others."""
    file = CaseFile(path, {}, {})
    readers = READERS | dict.fromkeys(FILE_KEYS, partial(_file, path.parent))
    for key_node, node in _parse(path).value:
        written, line = str(key_node.value), key_node.start_mark.line + 1
        key = re.sub(r"[\s-]+", "_", written.strip().lower())
        if key not in readers:
            hint = suggestion(key, readers) or f"; the keys are {', '.join(readers)}"
            findings.faults.append(f"{path.name}, line {line}: unknown key '{written}'{hint}")
        elif key in file.lines:
            findings.faults.append(f"{file.place(key)}: is given again in line {line}")
        else:
            file.lines[key] = line
            try:
                file.values[key] = readers[key](node)
            except ValueError as error:
                findings.faults += [f"{file.place(key)}: {cause}" for cause in error.args]
    findings.faults += [
        f"{path.name}: the key '{key}' is missing" for key in FILE_KEYS if key not in file.lines
    ]
    return file


def _parse(path: Path) -> yaml.MappingNode:
    """The file as nodes of text, so that YAML never turns a line named 001 into a number."""
    if path.suffix.lower() in (".dss", ".csv", ".xlsx"):
        raise InputError(f"{path}: is not a case.yaml; `derdispatch init` makes one for a feeder")
    text, _ = decode(read_bytes(path, MAX_CASE_FILE_MB), path.name)
    text = text.expandtabs(4).replace("\xa0", " ")
    # Within double quotes YAML would read the \n of a Windows path as an escape.
    lone_backslash = r"(?<!\\)\\(?![\\\n]|x[0-9A-F]{2}|u[0-9A-Fa-f]{4}|U[0-9A-F]{8})"
    text = re.sub(lone_backslash, "/", text)
    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = ", ".join(filter(None, (error.context, error.problem)))
        raise InputError(
            f"{path.name}{line}: is not valid YAML ({cause}); write each key as 'key: value'"
        ) from error
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path.name}: is not valid YAML ({error})") from error
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path.name}: needs lines of 'key: value', such as 'feeder: master.dss'")
    return root


def _text(node: yaml.Node) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise ValueError("must be one value, not a list or a mapping")
    if _is_blank(node):
        raise ValueError("has no value")
    return str(node.value).strip().strip("\u201c\u201d\u2018\u2019")


def _is_blank(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.value.strip() in ("", "~", "null")


def _choice(options: Iterable[str], node: yaml.Node) -> str:
    word = _text(node).lower().replace("-", "_").replace(" ", "_")
    if word not in options:
        raise ValueError(
            f"'{_text(node)}' is not one of {', '.join(options)}{suggestion(word, options)}"
        )
    return word


def _number(node: yaml.Node, most: float = float("inf"), unit: str = "") -> float:
    text = _text(node)
    # 1,025 can only be a decimal where the value is at most a few.
    comma = "," if most < 10 else None
    value = parse_number(text, comma if "," in text else ".", unit)
    if value < 0:
        raise ValueError(f"{text} is negative")
    if value > most:
        hint = "; give it per unit (0.95 for 95 %)" if unit == FRACTION else ""
        raise ValueError(f"{text} is above the limit of {most:,g}{hint}")
    return value


def _steps(node: yaml.Node) -> int:
    steps = _number(node, MAX_STEPS)
    if steps < 1 or not steps.is_integer():
        raise ValueError(f"{_text(node)} is not a whole number of 1 or more")
    return int(steps)


def _final_soc(node: yaml.Node) -> str | float:
    if not _text(node)[0].isalpha():
        return _number(node, 1, FRACTION)
    try:
        return _choice(("free", "initial"), node)
    except ValueError as error:
        raise ValueError(f"'{_text(node)}' is not free, initial or a fraction") from error


def _line_limits(node: yaml.Node) -> dict[str, float]:
    if _is_blank(node):
        return {}
    if not isinstance(node, yaml.MappingNode):
        raise ValueError("must give each line's name and its kVA, as in {l115: 1500}")
    limits: dict[str, float] = {}
    causes = []
    for name_node, value in node.value:
        name = _text(name_node).lower().removeprefix("line.")
        try:
            if name in limits:
                raise ValueError("is given twice")
            limits[name] = _number(value, unit="kVA")
            if limits[name] == 0:
                raise ValueError("must be above 0; leave the line out for no limit")
        except ValueError as error:
            causes.append(f"line {name}: {error}")
    if causes:
        raise ValueError(*causes)
    return limits


def _element_names(node: yaml.Node) -> tuple[str, ...]:
    items = node.value if isinstance(node, yaml.SequenceNode) else [] if _is_blank(node) else [node]
    names = tuple(dict.fromkeys(_text(item).lower() for item in items))
    if wrong := [n for n in names if not n.startswith(("pvsystem.", "storage.", "generator."))]:
        raise ValueError(
            *(f"'{name}' is not pvsystem.NAME, storage.NAME or generator.NAME" for name in wrong)
        )
    return names


def _zone(node: yaml.Node) -> ZoneInfo:
    zones = {name.lower(): name for name in available_timezones()}
    name = _text(node).lower()
    if name not in zones:
        hint = suggestion(name, zones.values())
        raise ValueError(f"'{_text(node)}' is not a zone such as Europe/Berlin{hint}")
    return ZoneInfo(zones[name])


def _file(folder: Path, node: yaml.Node) -> Path:
    """The file, also where its path has Windows separators or the wrong letter case."""
    written = _text(node).replace("\\", "/")
    path = locate(folder, os.path.expanduser(written))
    if path is None:
        parent = locate(folder, os.path.dirname(written))
        beside = [entry.name for entry in parent.glob("*")] if parent else []
        hint = suggestion(os.path.basename(written), beside)
        raise ValueError(f"there is no file '{written}' (paths start from {folder}){hint}")
    if not path.is_file():
        raise ValueError(f"'{written}' is not a file")
    return path


READERS: dict[str, Callable[[yaml.Node], Any]] = {
    "controls": partial(_choice, ("settled", "nominal", "automatic", "optimised")),
    "max_tap_moves": lambda node: int(_number(node)),
    "max_capacitor_moves": lambda node: int(_number(node)),
    "forecast_error": lambda node: {_text(k): _number(v, 1, FRACTION) for k, v in node.value},
    "thermal_limits": partial(_choice, ("off", "ratings")),
    "voltage_limits_by_bus": lambda node: {
        _text(bus).lower(): tuple(_number(side, 2, FRACTION) for side in span.value)
        for bus, span in node.value
    },
    "import_limit_kw": partial(_number, unit="kW"),
    "export_limit_kw": partial(_number, unit="kW"),
    "demand_charge_per_kw": partial(_number, unit=MONEY),
    "proof": partial(_choice, ("tight", "quick")),
    "replaces": _element_names,
    "timezone": _zone,
    "horizon_steps": _steps,
    "voltage_min_pu": partial(_number, most=2, unit=FRACTION),
    "voltage_max_pu": partial(_number, most=2, unit=FRACTION),
    "voltage_limits_at": partial(_choice, ("terminals", "all_nodes")),
    "line_limits_kva": _line_limits,
    "objective": partial(_choice, tuple(OBJECTIVE_UNITS)),
    "final_soc": _final_soc,
    "soc_target": partial(_number, most=1, unit=FRACTION),
    "throughput_cost_per_kwh": partial(_number, unit=MONEY),
    "alpha": _number,
    "socp_solver": partial(_choice, ("auto", "clarabel", "gurobi")),
}
