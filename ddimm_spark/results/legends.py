"""What each estimate is of, in its variables and levels, so that no table has to parse a name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from ddimm_spark.equations.families import Family
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.formulas.design import Design, DesignColumn, Factor
from ddimm_spark.formulas.expression import expression
from ddimm_spark.options.fit import Options
from ddimm_spark.responses.frame import label
from ddimm_spark.runs.run import Run

Values = tuple[tuple[str, str], ...]  # each a variable and its value

UNNAMED = "exp(estimate)"  # where it is not known to be a ratio
RATIOS_OF_LINKS = {
    "logit": ("odds", "odds ratio"),
    "log": ("mean", "ratio of means"),
    "cloglog": ("hazard", "hazard ratio"),
}
OF_GEOMETRIC_MEANS = "Ratio of geometric means"


class Caption(NamedTuple):
    name: str | None  # of the estimate; None for a reference level, which has none
    factors: tuple[str, ...]  # the variables or transforms of its term
    levels: Values = ()
    where: Values = ()  # a margin's `at` and `by`
    against: Values = ()  # in an interaction, the reference levels from which it is a difference


class Across(NamedTuple):
    """The variable along which a plot joins the estimates by lines."""

    column: str  # of the table
    words: str
    is_continuous: bool
    order: Sequence[Any] = ()  # of its levels, if it is a category


@dataclass(frozen=True)
class Legend:
    captions: Sequence[Caption]
    measure: str = "Estimate"
    exponentiated: str | None = UNNAMED  # the name of exp(estimate); None for what is on the outcome's own scale
    with_tests: bool = True
    labels: Mapping[str, str] = field(default_factory=dict)  # of the variables, from the data's file
    facts: Mapping[str, str | int] = field(default_factory=dict)  # that stand below the estimates
    columns: Sequence[Mapping[str, Any]] = ()  # further ones for `Estimates.table`, with an item for each estimate
    designs: Mapping[str, Design] = field(default_factory=dict)  # where the estimates are the coefficients of formulas
    model: Mapping[str, str] = field(default_factory=dict)  # what was fitted, as `model_of` words it
    of_risks: bool = False  # whether they are risks or their differences, whose exponentials mean nothing
    axis: str = "estimate"  # the words for them in a plot
    across: Across | None = None

    @classmethod
    def of_names(cls, names: Sequence[str]) -> Legend:
        return cls([Caption(name, (name,)) for name in names])

    def of_contrasts(self, names: Sequence[str], measure: str) -> Legend:
        exponentiated = "Ratio" if self.columns and self.exponentiated else self.exponentiated
        return Legend(
            captions=Legend.of_names(names).captions,
            measure=measure,
            exponentiated=exponentiated,
            facts=self.facts,
            model=self.model,
            of_risks=self.of_risks,
            axis=measure.lower(),
        )


def facts_of(run: Run) -> dict[str, str | int]:
    effects = {"Fixed effects": ", ".join(run.fixed_effects)} if run.fixed_effects else {}
    clusters = {"Clusters": run.combination.n_clusters} if run.plan.cluster else {}
    facts: dict[str, str | int] = {**effects, **clusters}
    if (survey := run.plan.survey) is not None:
        facts |= {"Strata": len(survey.sizes)} if survey.stratum_column else {}
        facts |= {"PSUs": sum(survey.sizes.values())} if survey.psu_column else {}
        facts |= {"Replicates": survey.n_replicates} if survey.n_replicates else {}
    if run.options.spells:
        return facts | {"Subjects": run.combination.n_subjects, "Events": run.findings["follow_up"]["events"]}
    return facts | {"Subjects": run.combination.n_subjects, "Responses": run.n_observations}


def model_of(options: Options) -> dict[str, str]:
    """Say what was fitted, under the titles that a summary has."""
    settings = {name.replace("_", " "): value for name, value in options.model.settings().items() if value is not None}
    model = f"{settings.pop('model')}: " + ", ".join(f"{name} {value}" for name, value in settings.items())
    words = {"Formula": options.formula, "Model": model, "Subset": options.subset}
    words |= {
        "Propensity": options.propensity and f"{options.propensity} ({options.estimand})",
        "Dropout": options.dropout,
    }
    words |= {"Offset": options.offset, "Weights": options.weights, "Cluster": options.cluster}
    design = {name: getattr(options, name) for name in ("sampling_weights", "strata", "psu", "replicate_weights")}
    words["Design"] = ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in design.items() if value)
    return {title: value for title, value in words.items() if value}


def of_coefficients(run: Run) -> Legend:
    """Make the legend of a run's coefficients, and of its curves."""
    legend = of_design(run.plan.encoding.mean, run.plan.parameters, run.options)
    encoding = run.plan.encoding
    if run.options.model.outcome_family().is_linear and expression(encoding.outcome.code).outermost == "log":
        legend = replace(legend, exponentiated="Ratio")
    return replace(legend, labels=run.labels, facts=facts_of(run), designs=encoding.designs)


def of_weight_model(run: Run, design: Design) -> Legend:
    captions = list(_captions(design, hidden=()))
    return Legend(captions, exponentiated="Odds ratio", labels=run.labels, designs={"mean": design}, axis="coefficient")


def of_design(design: Design, parameters: Parameters, options: Options) -> Legend:
    captions = list(_captions(design, hidden=parameters.effects))
    described = {caption.name for caption in captions}
    captions += [Caption(name, (name,)) for at in parameters.listed if (name := parameters.names[at]) not in described]
    ratio = ratio_of(options.model.outcome_family()) or UNNAMED
    return Legend(captions, exponentiated=ratio, designs={"mean": design}, model=model_of(options), axis="coefficient")


def ratio_of(family: Family) -> str | None:
    """What exp(coefficient) is called. A count's may be of rates or of risks, so it is left as one of means."""
    if (family.name, family.link.name) == ("binomial", "log"):
        return "Risk ratio"
    return RATIOS_OF_LINKS[family.link.name][1].capitalize() if family.link.name in RATIOS_OF_LINKS else None


def of_thresholds(names: Sequence[str]) -> Legend:
    return Legend([Caption(name, ("Thresholds",), (("", name),)) for name in names])


def _captions(design: Design, hidden: Sequence[str]) -> Iterator[Caption]:
    for term, columns in groupby(design.columns, attrgetter("term")):
        if term not in hidden:
            yield from _of_term(design, list(columns))


def _of_term(design: Design, columns: list[DesignColumn]) -> Iterator[Caption]:
    """Caption a term's columns. A category by itself has its reference too, in its place among the levels."""
    parts = [part for column in columns for part in column.parts]
    if not parts or any(part.levels is not None and part.weights != [1.0] for part in parts):  # as in a sum coding
        yield from (Caption(column.name, (column.name,)) for column in columns)
        return
    factor = design.factors[parts[0].factor]
    if factor.levels is not None and len(parts) == len(columns):
        names = {tuple(c.parts[0].levels or ()): c.name for c in columns}
        variable = _variable(factor)
        for at, level in enumerate(factor.levels):
            if (at,) in names or len(names) == len(factor.levels) - 1:
                yield Caption(names.get((at,)), (variable,), ((variable, str(label(level))),))
        return
    of_several_columns = {part.factor for part in parts if part.field > 0}
    for _, of_factors in groupby(columns, lambda column: [part.factor for part in column.parts]):
        alike = list(of_factors)
        references = _references(design, alike)
        yield from (_of_column(design, column, of_several_columns, references) for column in alike)


def _of_column(
    design: Design, column: DesignColumn, of_several_columns: set[int], references: Mapping[int, str]
) -> Caption:
    """Caption a column of a number, a spline or an interaction."""
    factors, levels, against = [], [], []
    for part in reversed(column.parts):  # as in its name
        factor = design.factors[part.factor]
        variable = _variable(factor)
        factors.append(variable)
        if factor.levels is not None and part.levels is not None:
            levels.append((variable, str(label(factor.levels[part.levels[0]]))))
            if part.factor in references:
                against.append((variable, references[part.factor]))
        elif part.factor in of_several_columns:
            levels.append((variable, f"column {part.field + 1}"))
    return Caption(column.name, tuple(factors), tuple(levels), against=tuple(against))


def _references(design: Design, columns: list[DesignColumn]) -> dict[int, str]:
    """Find each category's reference level, which is the only one that none of these columns marks."""
    unmarked = Design(design.factors, columns).references()
    return {at: str(label(unmarked[one.name])) for at, one in enumerate(design.factors) if one.name in unmarked}


def _variable(factor: Factor) -> str:
    """Name a factor without any C(...) around it."""
    return factor.variables[0] if expression(factor.code).is_variable else factor.name
