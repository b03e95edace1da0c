"""The unit of a column, as its header or the key `unit` gives it."""

import re
import unicodedata
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np

PREFIX_KW = {"": Fraction(1, 1000), "k": Fraction(1), "m": Fraction(1000), "g": Fraction(10**6)}
UNIT_NAMES = "W, kW, MW, Wh, kWh, MWh, W/m2, per kWh, per MWh, cents per kWh, pu or %"
_WATTS = re.compile(
    r"(?<![a-z])(?P<prefix>[kmg]?)w(?P<hours>h|hr|hrs)?(?![a-z])"
    r"(?P<per> ?/ ?(h|m2|sq ?m|kwp?)\b| m-2)?"
)
_CENTS = re.compile(
    r"(?<![a-z])((euro?|us)? ?(cents?|cts?)|centimes?|pence|[øö]re|ore|rp|rappen|snt|paise"
    r"|c€|ceur)(?![a-z])|¢|(?<![a-z])[cp](?= ?/| [kmg]?wh|[)\]])|^[cp]$"
)
_FOREIGN = re.compile(
    r"(?<![a-z])([km]?(va|var)(h)?|[km]?j|therms?|amps?|m3|ccf)(?![a-z])|^k?[av]$"
)


@dataclass(frozen=True)
class Unit:
    """`power` is scaled to kW, `sun` to full sun, and `price` to whole currency for each kWh."""

    kind: Literal["power", "sun", "price", "share", "foreign"]
    name: str
    factor: Fraction = Fraction(1)
    is_energy: bool = False  # over each row's interval

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return values * self.factor.numerator / self.factor.denominator


def unit_in(header: str, is_price: bool) -> Unit | None:
    """The unit in a header's brackets, or else among its words."""
    text = re.sub(r"(?<=[a-z]{2})(?=[kMG]Wh?\b|KWH)", " ", unicodedata.normalize("NFKC", header))
    text = re.sub(r"[\s_]+", " ", text.lower().replace("^", ""))
    for long, short in (
        ("kilo ?", "k"),
        ("mega ?", "m"),
        ("watts?[ -]?hours?", "wh"),
        ("watts?", "w"),
    ):
        text = re.sub(long, short, text)
    text = re.sub(r"(?<![a-z\d])([kmg]) ?w(?: ?(h))?(?![a-z])", r"\1w\2", text)  # k Wh, kW h
    text = re.sub(r" ?\b(per|pro|je)\b ?", "/", text)
    if is_price:
        return _price(text)
    places = [
        *reversed(re.findall(r"[(\[]([^()\[\]]*)", text)),
        re.sub(r"\d ?[km]?wp?\b", "", text),
    ]
    return next(filter(None, map(_quantity, places)), None)


def without_unit(header: str) -> str:
    """'Load' for 'Load (kW)' and 'Load_kW', and 'price' for 'price in EUR/MWh'."""
    money = r"(eur|euros?|usd|gbp|chf|aud|cad|[dns][oe]?k+|[$€£¢]|cents?|ct|c|p|pence)"
    bare = rf"[ _]+(in[ _])?({money}?[ _/]*(per[ _])?[kmg]?wh?([ _/]?m2)?|cents|pu|%)$"
    header = unicodedata.normalize("NFKC", header)
    return re.sub(rf" ?[(\[][^()\[\]]*[)\]]$|{bare}", "", header, count=1, flags=re.IGNORECASE)


def parse_unit(text: str) -> Unit:
    """The key `unit`."""
    is_price = re.search(r"(per |/) ?[kmg]?wh", text.lower()) is not None
    unit = unit_in(text, is_price)
    if unit is None or unit.kind == "foreign":
        raise ValueError(f"'{text}' is not one of {UNIT_NAMES}")
    return unit


def _quantity(text: str) -> Unit | None:
    if found := _WATTS.search(text):
        per = (found["per"] or "").strip(" /")
        name = f"{found['prefix'].replace('m', 'M').replace('g', 'G')}W{'h' * bool(found['hours'])}"
        factor, is_energy = PREFIX_KW[found["prefix"]], bool(found["hours"]) and per != "h"
        if per in ("", "h"):
            return Unit("power", name + "/h" * bool(per), factor, is_energy)
        # Full sun is a kW on each m2, and gives a kW for each kW of peak power.
        return Unit("sun", f"{name}/{'kWp' if per.startswith('kw') else 'm2'}", factor, is_energy)
    if found := _FOREIGN.search(text):
        return Unit("foreign", found[0])
    if re.search(r"%|\bpercent\b", text):
        return Unit("share", "%", Fraction(1, 100))
    if re.search(r"\b(p\.?u|multiplier|mult|fraction|factor|share)\b|^/unit$", text):
        return Unit("share", "pu")
    return None


def _price(text: str) -> Unit | None:
    energy, in_cents = _WATTS.search(text), _CENTS.search(text) is not None
    if energy and not energy["hours"] and not re.search(r"[/(\[]", text):
        return None  # California's operator heads its prices MW
    is_scaled = re.search(r"(?<![a-z\d])(10+|0[.,]0*1)\b|\bmills?\b|\b[km](€|eur)", text)
    if energy and (is_scaled or not energy["hours"]):
        return Unit("foreign", text)
    if energy is None and not in_cents:
        return None
    prefix = energy["prefix"] if energy else "k"
    name = f"{'cents ' * in_cents}per {prefix.replace('m', 'M').replace('g', 'G')}Wh"
    return Unit("price", name, 1 / PREFIX_KW[prefix] / (100 if in_cents else 1))
