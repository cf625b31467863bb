"""Results as text: a line for each call, and Markdown tables at the end."""

import numpy as np

from . import measures
from .lineup import engines
from .targets import MEASURES, TARGETS
from .works import WORKS


def call_line(call: dict) -> str:
    kind = "first call" if call["first_call"] else "compiled"
    ess = measures.smallest_ess(call)
    line = (
        f"{call['work']}, {call['contender']}, {kind}, seed {call['seed']}: "
        f"{call['seconds']:.2f} s, ESS {ess:.0f}, {ess / call['seconds']:.1f} a second, "
        f"{call['peak_mb']:.0f} MB, {call['divergences']} divergences, "
        f"R-hat {measures.largest_r_hat(call):.3f}"
    )
    if call["first_call"] and "seconds_without_compiling" in call:
        line += f" ({call['seconds_without_compiling']:.2f} s without start-up and compilation)"
    return line


def markdown(calls: list[dict], works: list[str]) -> str:
    grouped = {}
    for call in calls:
        grouped.setdefault((call["work"], call["contender"]), []).append(call)
    figures = {key: measures.figures(group) for key, group in grouped.items()}
    versions = {name: number for call in calls for name, number in call["versions"].items()}
    sections = [
        _table(_contender_rows(figures)),
        "Compiled figures are medians over seeds; with no compiled calls they are the first call "
        "less start-up and compilation. Memory, divergences and R-hat are the worst of any call. "
        "Memory sums resident sizes, so pages that brms's forked chains share count for each.",
        _table(_target_rows(figures, works)),
        _table(_agreement_rows(figures)),
        "Versions: " + ", ".join(f"{name} {number}" for name, number in versions.items()),
    ]
    return "\n\n".join(filter(None, sections))


def _contender_rows(figures):
    for (work, contender), own in figures.items():
        yield {
            "work": work,
            "contender": contender,
            "first call, s": _number(own.first_seconds),
            "first call, ESS/s": _number(own.first_ess_per_second),
            "first call, MB": _number(own.first_peak_mb),
            "compiled calls": own.compiled_calls,
            "s": _number(own.seconds),
            "ESS": _number(own.ess),
            "ESS/s": _number(own.ess_per_second),
            "MB": _number(own.peak_mb),
            "divergences": own.divergences,
            "R-hat": f"{own.r_hat:.3f}",
        }


def _target_rows(figures, works):
    for target in TARGETS:
        if target.work in works:
            yield from (_target_row(figures, target, engine) for engine in engines())


def _target_row(figures, target, engine):
    ours = figures.get((target.work, engine))
    rivals = target.rivals(engine)
    ratios = {
        rival: target.ratio(ours, figures[target.work, rival])
        for rival in rivals
        if ours and (target.work, rival) in figures
    }
    ratios = {rival: ratio for rival, ratio in ratios.items() if np.isfinite(ratio)}
    best = min(ratios, key=ratios.get, default=None)
    if best is None:
        verdict = "not measured"
    elif not target.is_met(ratios[best]):
        verdict = "no"
    elif len(ratios) < len(rivals):
        verdict = "unknown: a peer is missing"
    else:
        verdict = "yes"
    return {
        "work": target.work,
        "engine": engine,
        "against": best or " or ".join(rivals),
        "measure": MEASURES[target.measure],
        "ratio": _number(ratios.get(best, np.nan)),
        "target": target,
        "met": verdict,
    }


def _agreement_rows(figures):
    for (work, peer), theirs in figures.items():
        for engine in engines():
            if peer in WORKS[work].same_model and (work, engine) in figures:
                gaps = measures.coefficient_gaps(figures[work, engine], theirs)
                yield {
                    "work": work,
                    "engine": engine,
                    "same likelihood, own priors": peer,
                    "coefficients compared": len(gaps),
                    "largest gap in means, posterior sds": _number(gaps.max()),
                }


def _number(value):
    if not np.isfinite(value):
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _table(rows):
    rows = list(rows)
    if not rows:
        return ""
    lines = [rows[0].keys(), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
