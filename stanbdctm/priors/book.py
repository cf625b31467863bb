"""Default priors, the paper's, and users' replacements by label.

Whatever needs a prior asks the `PriorBook` with its label, which users may name in `priors=`, and
with its role, such as "group sd", which decides the default.
"""

import ast
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from stanbdctm.errors import InputError, some, suggest
from stanbdctm.formula import syntax
from stanbdctm.formula.parse import label_key

# For each distribution, which of its arguments must be positive.
_ON_THE_LINE: dict[str, tuple[bool, ...]] = {
    "flat": (),
    "normal": (False, True),
    "student_t": (True, False, True),
    "cauchy": (False, True),
    "logistic": (False, True),
    "double_exponential": (False, True),
}
_POSITIVE = {
    "exponential": (True,),
    "gamma": (True, True),
    "inv_gamma": (True, True),
    "lognormal": (False, True),
    "variance_inv_gamma": (True, True),
}
_ALLOWED: dict[str, Mapping[str, tuple[bool, ...]]] = {
    "real": _ON_THE_LINE,
    "positive": _ON_THE_LINE | _POSITIVE,
    "correlation": {"lkj": (True,)},
}


@dataclass(frozen=True)
class Prior:
    """A distribution by Stan's name, with its arguments, and in plain words what it is `on`."""

    family: str
    arguments: tuple[float, ...] = ()
    on: str = field(default="", compare=False)

    def __str__(self) -> str:
        return f"{self.family}({self.listed})" if self.arguments else self.family

    @property
    def listed(self) -> str:
        """The arguments, separated by commas."""
        return ", ".join(f"{a:.12g}" if abs(a) < 1e9 else f"{a:.12e}" for a in self.arguments)


FLAT = Prior("flat")
SPIKE_AND_SLAB = Prior("spike_and_slab", (0.03, 1))
"""On a term's scale: an even mixture of half-normals with these two scales."""

WIDE = "wide"
"""In `priors=`, this stands for the default prior with its scale multiplied."""

_WIDENING = {"student_t": 100, "normal": 5}
"""The multipliers. Normal priors are on quantities that are exponentiated."""

_ROLES = {
    "coefficient": ("real", Prior("student_t", (7, 0, 2.5))),
    "scale coefficient": ("real", Prior("normal", (0, 0.5))),
    "specific coefficient": ("real", Prior("normal", (0, 1))),
    "specific cosine": ("real", Prior("normal", (0, 0.25))),
    "log rise": ("real", Prior("normal", (2, 1))),
    "log gap": ("real", Prior("normal", (0, 1.5))),
    "common log gap": ("real", Prior("normal", (0, 1.5))),
    "heap": ("positive", Prior("student_t", (3, 0, 0.5))),
    "heap factor": ("positive", Prior("student_t", (3, 0, 1.5))),
    "dispersion": ("positive", Prior("student_t", (7, 0, 1))),
    "monotone change": ("real", Prior("student_t", (7, 0, 5))),
    "monotone size": ("positive", Prior("student_t", (7, 0, 5))),
    "hurdle gap": ("positive", Prior("lognormal", (0, 1.5))),
    "baseline sd": ("positive", Prior("normal", (0, 0.5))),
    "smooth sd": ("positive", Prior("student_t", (7, 0, 1))),
    "shape sd": ("positive", Prior("normal", (0, 0.5))),
    "multiplier sd": ("positive", Prior("normal", (0, 0.3))),
    "group sd": ("positive", Prior("student_t", (7, 0, 2))),
    "memory": ("positive", Prior("lognormal", (1, 1.5))),
    "autocorrelation": ("real", Prior("normal", (0.75, 0.85))),
    "correlation": ("correlation", Prior("lkj", (2,))),
    "skew": ("real", Prior("normal", (0, 0.5))),
    "count skew": ("real", Prior("normal", (0.3, 0.4))),
    "tails": ("real", Prior("normal", (-0.2, 0.25))),
    # Beside a series the tails would only rescale the noise, and under truncation the share of
    # counts that is cut off. The rows cannot tell that from the baseline.
    "held tails": ("real", Prior("normal", (0, 0.05))),
    "bend": ("real", Prior("normal", (0, 0.5))),
    "lambda": ("positive", Prior("gamma", (2, 2))),
}
"""Each role's support, and its default prior."""

_PAPER = {
    **dict.fromkeys(["coefficient", "log rise", "log gap", "common log gap", "hurdle gap"], FLAT),
    **dict.fromkeys(["specific coefficient", "specific cosine"], Prior("normal", (0, 1000))),
    **dict.fromkeys(
        ["baseline sd", "smooth sd", "shape sd", "multiplier sd", "group sd"],
        Prior("variance_inv_gamma", (1, 0.001)),
    ),
}
"""What priors="paper" changes."""

_USUALLY_ON = {
    "log rise": "the log of the baseline's whole rise",
    "log gap": "each log gap between thresholds, less that of equal categories",
    "common log gap": "the mean of the log gaps",
    "heap": "each heap's step in the baseline",
    "heap factor": "the log of the factor by which each heap is favoured",
    "dispersion": "d, where the variance is mean + (d * mean)^2",
    "hurdle gap": "h(1) - h(0) at average covariates",
    "baseline sd": "how much the baseline bends",
    "memory": "the steps in which the correlation falls to 0.37: rho is exp(-1 / memory)",
    "autocorrelation": "Fisher's z of the correlation at one step",
    "correlation": "the correlations of the standardized effects",
    **dict.fromkeys(["skew", "count skew"], "the link's skew: 0 is symmetric, 0.5 like cloglog"),
    "tails": "the weight of the link's tails: 0 is logit, -0.3 like probit",
    "held tails": "the weight of the link's tails, held near logit's",
    "bend": "how the effects grow with their sum: at 0 they add up",
    "lambda": "the link's shape: 1 is logit, and 0 cloglog",
}

IN_THE_SCALE = {
    **dict.fromkeys(["coefficient", "monotone change"], "scale coefficient"),
    **dict.fromkeys(["smooth sd", "group sd", "monotone size"], "shape sd"),
}
"""The tighter roles that terms take in `scale=`, where their sum is exponentiated."""


class PriorBook:
    """Hands out priors while a design is built, and notices labels that nothing asked for.

    When the design is whole, `doubts` are refused, and `remarks` tell of priors that went unused.
    """

    def __init__(
        self, priors: str | Mapping[str, str] | None, select: bool | Sequence[str]
    ) -> None:
        given = dict(priors) if isinstance(priors, Mapping) else {"default": priors or "default"}
        base = given.pop("default", "default")
        if base not in ("default", "paper"):
            raise InputError(
                'priors= is "paper", or a dict from labels to priors such as '
                f'{{"x": "normal(0, 1)"}}. Got {base!r}.'
            )
        self.paper = base == "paper"
        self.chosen: dict[str, Prior] = {}
        self.remarks: list[str] = []
        self.doubts: list[str] = []
        self._wide = {_key(label): label for label, prior in given.items() if prior == WIDE}
        self._given = {label: prior for label, prior in given.items() if prior != WIDE}
        self.stated = {"default": base, **self._given}
        self._spellings: dict[str, list[str]] = {}
        for label in self._given:
            self._spellings.setdefault(_key(label), []).append(label)
        self._used: set[str] = set()
        self._rows: dict[str, None] = {}
        self._select_all = select is True
        self._select = {} if isinstance(select, bool) else {_key(s): s for s in select}
        self._selectable: list[str] = []

    def offer(self, rows: Iterable[str]) -> None:
        """Make known some labels of the summary, which have a prior only if the user gives one."""
        self._rows |= dict.fromkeys(rows)

    def _spelling(self, label: str) -> str | None:
        """How the user wrote a label. Rows of levels that differ only in spaces stay apart."""
        if not self._given:
            return None
        if label in self._rows and label in self._given:
            return label
        alike = [text for text in self._spellings.get(_key(label), []) if text not in self._rows]
        return alike[-1] if alike else None

    def replaced(self, label: str) -> bool:
        """Whether the user gave this label a prior."""
        return self._spelling(label) is not None

    def is_proper(self, label: str) -> bool:
        """Whether the user gave this label a prior that is not flat."""
        return self.replaced(label) and self.chosen.get(label, FLAT) != FLAT

    def widened(self, label: str) -> bool:
        """Whether this label has the wide form of its default prior."""
        return _key(label) in self._wide

    def given_as_a_row(self, label: str) -> bool:
        """Whether the user gave an intercept a prior, not flat, under its name in the summary."""
        spelling = self._spelling(label)
        flat = spelling is None or self._given[spelling] == "flat"
        return not flat and "centred" not in str(spelling)

    def selected(self, label: str, row_priors: bool = False) -> bool:
        """Whether this term gets the spike-and-slab prior, given whether its rows have priors."""
        self._selectable.append(label)
        stated = row_priors or self.replaced(label)
        if _key(label) in self._select and stated:
            raise InputError(f"{label} is in both select= and priors=. Keep one.")
        return _key(label) in self._select or (self._select_all and not stated)

    def get(self, label: str, role: str, selected: bool = False, on: str = "") -> Prior:
        """The prior for `label`, which is `on` something else than is usual for its role."""
        support, prior = _ROLES[role]
        if selected:
            prior = SPIKE_AND_SLAB
        elif self.paper:
            prior = _PAPER.get(role, prior)
        on = on or _USUALLY_ON.get(role, "")
        if self.widened(label) and prior.family in _WIDENING:
            self._used.add(self._wide[_key(label)])
            *others, scale = prior.arguments
            prior = Prior(prior.family, (*others, scale * _WIDENING[prior.family]))
        if (spelling := self._spelling(label)) is not None:
            self._used.add(spelling)
            prior = _parse_prior(label, self._given[spelling], support)
            # On the whole line, a distribution's last two arguments are its location and scale.
            if support == "positive" and _ON_THE_LINE.get(prior.family) and prior.arguments[-2] < 0:
                self.doubts.append(
                    f"The prior for {label} is on {on}. That is positive, so only the upper tail "
                    f"of {prior} would be left. Centre it on a positive number."
                )
        self.chosen[label] = replace(prior, on=on)
        return self.chosen[label]

    def withdraw(self, label: str, reason: str) -> None:
        """Mark a prior that turns out to have nothing to act on."""
        if label not in self.chosen:
            return
        self.chosen[label] = replace(self.chosen[label], on=f"nothing, because {reason}")
        if self.replaced(label):
            self.remarks.append(f"The prior for {label} has no effect, because {reason}.")
        elif _key(label) in self._select:
            self.remarks.append(f"Selecting {label} has no effect, because {reason}.")

    def check_all_used(self) -> None:
        """Refuse labels that name nothing in the model, and remark on those that do nothing."""
        known = [*self.chosen, *self._rows]
        for label in self._given:
            if label in self._used:
                continue
            if label not in self._rows and self._used & set(self._spellings[_key(label)]):
                self.doubts.append(f"priors= has {label!r} and another label for it. Keep one.")
            elif any(row.startswith(f"{label}[") and row in self._used for row in self._rows):
                self.remarks.append(
                    f"The prior for {label} has no effect, because each of its rows has its own."
                )
            else:
                raise InputError(
                    f"priors= names {label!r}, which is no term here.{_advice(label, known)}"
                )
        for label in set(self._wide.values()) - self._used:
            self.doubts.append(
                f'"{WIDE}" widens a default normal or student_t prior, and {label!r} has none.'
                + suggest(label, [other for other in self.chosen if other != label])
            )
        for key in sorted(self._select.keys() - set(map(_key, self._selectable))):
            label = self._select[key]
            hint = suggest(label, self._selectable)
            raise InputError(f"select= names {label!r}, which is no term here.{hint}")
        if self._select_all and SPIKE_AND_SLAB not in self.chosen.values():
            self.remarks.append(
                "select=True has no effect, because no term can be selected. It leaves out "
                "offsets, monotone terms, correlated group effects, terms of scale= and terms "
                "with a prior of your own."
            )


def _advice(label: str, known: list[str]) -> str:
    """What to write in place of a label that takes no prior."""
    if label.startswith("threshold["):
        return " The thresholds follow from the priors for 'intercept' and 'baseline'."
    groups = some(name for name in known if " | " in name)
    if groups and "|" in label and label.rpartition(": ")[2].startswith(("sd(", "cor(")):
        return f" A group term's effects share their priors, under the labels {groups}."
    return suggest(label, known)


def _key(label: object) -> str:
    """One spelling for a term's label and for its scale's label in the summary.

    `sd(s(x))` is `s(x)`, `sd(1 | g)` and `1 | g` are `(1 | g)`, and `sd(x | g)` is `(0 + x | g)`.
    """
    part, key = "", label_key(str(label)).replace("centredintercept", "intercept")
    if key == "link:lambda":
        return "lambda"
    if prefixed := re.fullmatch(r"([a-z]+:)(.+)", key):  # A further formula's label.
        part, key = prefixed.groups()
    if key.startswith(("sd(", "(")) and key.endswith(")"):
        key = key[key.index("(") + 1 : -1]
    return part + key.removeprefix("0+")


def _parse_prior(label: str, text: object, support: str) -> Prior:
    allowed = _ALLOWED[support]
    try:
        node = syntax.tree(str(text).strip())
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        family = syntax.call_parts(call)[0]
        arguments = tuple(float(ast.literal_eval(argument)) for argument in call.args)
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f'Cannot read the prior {text!r} for {label}. Write it as in Stan: "normal(0, 1)".'
        ) from None
    if family not in allowed:
        raise InputError(f"{family} cannot be the prior for {label}.{suggest('', allowed)}")
    positive = allowed[family]
    if (
        call.keywords
        or len(arguments) != len(positive)
        or not all(map(math.isfinite, arguments))
        or any(must and value <= 0 for must, value in zip(positive, arguments, strict=True))
    ):
        wanted = ", ".join("positive number" if must else "number" for must in positive)
        raise InputError(f"The prior for {label} must be {family}({wanted}), not {text!r}.")
    return Prior(family, arguments)
