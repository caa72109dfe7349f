"""Whether two runs, or a run and new options, have the same model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from ddimm_spark.declare import flag
from ddimm_spark.errors import listing
from ddimm_spark.options.fit import Options
from ddimm_spark.runs.plans import plan_json
from ddimm_spark.runs.run import Run

_OF_A_SURVEY = ("sampling_weights", "strata", "psu", "fpc", "lonely_psu", "replicate_weights", "replicate_scale")
_OF_HISTORIES = ("propensity", "estimand", "dropout", "max_weight", "interval")


def _squeezed(value: object) -> object:
    return "".join(value.split()) if isinstance(value, str) else value


def option_differences(a: Options, b: Options, of_formulas: bool) -> Iterator[str]:
    ours, theirs = a.defining(), b.defining()
    names = [*a.model.settings(), *b.model.settings(), "offset", "weights", "cluster", *_OF_A_SURVEY, *_OF_HISTORIES]
    if of_formulas:
        names += ["formula", "per_block", "curves", "curve_df", "period"]
    for name in dict.fromkeys(names):
        if _squeezed(ours.get(name)) != _squeezed(theirs.get(name)):
            yield f"{flag(name)} is {ours.get(name)!r} in one and {theirs.get(name)!r} in the other"


def run_differences(a: Run, b: Run) -> Iterator[str]:
    """What stops two runs from being combined, the most telling first."""
    yield from option_differences(a.options, b.options, of_formulas=False)
    if set(a.options.fixed_effects) != set(b.options.fixed_effects):
        yield "they have other fixed effects"
    ours, theirs = plan_json(a.plan), plan_json(b.plan)
    terms = [
        {part: [f["name"] for f in d["factors"]] for part, d in plan["designs"].items()} for plan in (ours, theirs)
    ]
    if terms[0] == terms[1]:
        for part, design in ours["designs"].items():
            for one, other in zip(design["factors"], theirs["designs"][part]["factors"], strict=True):
                if str(one) != str(other):
                    yield f"{one['name']} has other {'levels' if one['levels'] else 'knots or centres'}"
    if a.plan.encoding.outcome.levels != b.plan.encoding.outcome.levels:
        yield "the outcome has other categories"
    if any(str(ours[key]) != str(theirs[key]) for key in ("outcome", "designs", "offset", "weights")):
        yield f"the formula is {a.options.formula!r} in one and {b.options.formula!r} in the other"
    if _splines(a) != _splines(b):
        yield "the curves have other terms, knots or periods"
    if ours["shared"] != theirs["shared"]:
        yield f"--per-block is {a.options.per_block!r} in one and {b.options.per_block!r} in the other"
    levels = [str(plan["modelled_level"] or "1").lower() for plan in (ours, theirs)]
    if levels[0] != levels[1] and not {*levels} <= {"1", "yes", "y", "true", "t"}:
        yield f"the outcome's level is {levels[0]!r} in one and {levels[1]!r} in the other"
    yield from _clock_differences(a, b)


def _splines(run: Run) -> object:
    curves = run.plan.curves
    return curves and (curves.varies, curves.edges, curves.period)


def _clock_differences(a: Run, b: Run) -> Iterator[str]:
    if (first := a.plan.clock) and (second := b.plan.clock):
        if first.levels[: len(second.levels)] != second.levels[: len(first.levels)]:
            yield "time is a category with other levels"
        elif first.dated != second.dated:
            yield "time is a date in one and a number in the other"
        elif a.options.model.needs().order and first.step != second.step:
            yield f"a step of time is {first.step_words} in one and {second.step_words} in the other"


def doubts(runs: Sequence[Run]) -> Iterator[str]:
    """Warn of differences that may be harmless, but would make the combination wrong if they are not."""
    if len(runs) > 1 and any(run.refinements and run.options.combine == "paper" for run in runs):
        yield "Refined runs keep the point at which they were refined, so this differs slightly from one refined fit."
    if len({run.ids == "padded" for run in runs}) > 1:
        yield "Only some runs' ids have leading zeros. 007 and 7 count as different subjects: check that they are."
    for name in ("subject", "time"):
        if len(columns := {str(getattr(run.options, name)) for run in runs}) > 1:
            yield f"The runs' {flag(name)} columns differ ({listing(sorted(columns))}). Check that they mean the same."
