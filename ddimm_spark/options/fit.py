"""The options of a fit, declared once. Python keywords, flags and TOML keys all come from here."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from ddimm_spark.declare import (
    Option,
    assignments,
    between,
    flag,
    one_of,
    option,
    options_of,
    parse_fields,
    several,
    switch,
    text,
    whole,
)
from ddimm_spark.equations.model import Model
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.methods import methods
from ddimm_spark.methods.gee import GEE
from ddimm_spark.methods.within import Within
from ddimm_spark.options import fixed_effects, histories, parsers, periods, spells

_RANGE_OR_LIST = re.compile(r"-?[\d.]+(\s*[-:]\s*[\d.]+|([;\s]+-?[\d.]+)+)")  # such as 97-99, or 7 9
SCALES = ("difference", "ratio")
_NOT_WITH_FIXED_EFFECTS = ("per_block", "curves", "margins", "diagnostics")
_OF_MARGINS = ("at", "by", "scale", "reference", "population")


@dataclass(frozen=True)
class Options:
    """Each field is a keyword of `fit`, a flag and a TOML key."""

    formula: str = option("", parsers.as_is, "FORMULA", "the mean model, as in 'y ~ x1 + C(site)'")
    subject: str = option(
        "", parsers.key, "COL[,COL]|rows", "the columns that name each independent subject, or each row"
    )
    subset: str | None = option(None, text, "EXPR", "the rows to analyse, as in 'age > 60'; a survey keeps its design")
    cluster: str | None = option(None, parsers.columns, "COL", "the independent unit, where subjects are nested in it")
    time: str | None = option(None, text, "COL", "orders a subject's responses")
    blocks: int | str = option("auto", parsers.cut, "auto|N|COL", "cut responses into N ranges of time, or by a column")
    groups: int | str = option(
        "auto", parsers.cut, "auto|N|COL|files", "cut subjects by hash, by a column, or as stored"
    )
    seed: int = option(0, whole(0), "N", "of the hash that assigns subjects to groups, or of a map's draws")
    model: Model = option(None, parsers.as_is, "NAME", "the cell method")
    offset: str | None = option(None, text, "COL", "added to the linear predictor; may be a transform, as log(days)")
    weights: str | None = option(None, text, "COL", "prior weights")
    sampling_weights: str | None = option(None, text, "COL", "a survey's weights, or inverse probabilities of response")
    strata: str | None = option(None, text, "COL", "a survey's strata")
    psu: str | None = option(None, text, "COL", "a survey's primary sampling units, within its strata")
    fpc: str | None = option(None, text, "COL", "each stratum's population of PSUs, or its sampling fraction")
    lonely_psu: str | None = option(
        None,
        one_of("certainty", "adjust"),
        "RULE",
        "certainty or adjust: what a stratum with one PSU adds to the errors",
    )
    replicate_weights: str | None = option(
        None, parsers.pattern, "PATTERN", "a regular expression for the whole names of a survey's replicate weights"
    )
    replicate_scale: float | None = option(None, between(0), "S", "the factor on the replicates' sum of squares")
    propensity: str | None = option(
        None, text, "'A ~ TERMS'", "weight by the chance of a treatment with two levels, given a subject's first row"
    )
    estimand: str = option(
        "ate", one_of(*histories.ESTIMANDS), "NAME", "whom those weights stand for: ate, att or overlap"
    )
    dropout: str | None = option(
        None, parsers.terms, "TERMS", "weight by the chance of staying, given these terms of the row last seen"
    )
    max_weight: float | None = option(None, between(0), "W", "an estimated weight above W counts as W")
    interval: float | str | None = option(
        None, periods.width, "W", "for Surv(time, event): the intervals' width; for durations as 30d"
    )
    per_block: str | None = option(
        None, parsers.terms, "TERMS", "terms with their own coefficient in each block; 1 is an intercept"
    )
    curves: str | None = option(
        None, parsers.terms, "TERMS", "terms whose coefficients change with time; 1 is the intercept"
    )
    curve_df: int | None = option(None, whole(4), "D", "splines for each curve; by default up to 24, to suit the times")
    period: float | str | None = option(
        None, periods.period, "P", "the curves' cycle, in units of time; for dates also as day, week or year"
    )
    combine: str | None = option(
        None,
        one_of("pooled", "paper", "average"),
        "RULE",
        "pooled, paper, average (default: pooled for blocks that you chose, otherwise average)",
    )
    small_sample: bool = option(True, switch, "", "the small-sample correction of pooled and average")
    refine: int | str = option("auto", parsers.passes, "auto|N", "further passes: where they are needed, or at most N")
    level: float = option(0.95, between(0, 1), "X", "confidence level")
    margins: tuple[str, ...] = option(
        (), parsers.names, "VARIABLE", "give its average effect on the outcome's own scale", repeatable=True
    )
    at: tuple[str, ...] = option(
        (), parsers.settings, "NAME[=VALUES]", "for --margins: set a variable, as 'age=40,60'", repeatable=True
    )
    by: tuple[str, ...] = option((), parsers.names, "COL", "for --margins: average within its values", repeatable=True)
    scale: str = option("difference", one_of(*SCALES), "NAME", "for --margins: difference or ratio")
    reference: str | None = option(None, str, "VALUE", "for --margins: compare the variable's other values with this")
    population: bool | None = option(
        None, switch, "", "for --margins: errors for a population's average (default: in a survey, and after Surv)"
    )

    wide: tuple[str, ...] = option(
        (), assignments, "NAME=PATTERN", "columns of a variable, as 'y=OHX{tooth}LA{site}'", repeatable=True
    )
    covariates: tuple[Any, ...] = option((), several, "FILE", "a table with one row a subject", repeatable=True)
    covariates_key: str | None = option(
        None, parsers.columns, "COL[,COL]", "the subject in that table, if it has another name there"
    )
    missing: tuple[str, ...] = option(
        (), assignments, "COL=CODES", "codes that mean missing, as 'smoke=7,9'", repeatable=True
    )
    encoding: str | None = option(None, parsers.codec, "NAME", "of text files, where it is not found by itself")
    delimiter: str | None = option(None, parsers.character, "CHAR", "of text files, where it is not found by itself")
    decimal: str | None = option(None, one_of(".", ","), "MARK", "the decimal mark of numbers in text")
    date_format: str | None = option(None, text, "FORMAT", "of dates in text, as '%d/%m/%Y'")
    timezone: str | None = option(
        None, parsers.zone, "ZONE", "read zoned timestamps as local time there, as Europe/Paris"
    )
    header: int | None = option(None, whole(1), "LINE", "the line or row that names the columns, where it is not found")
    sheet: str | None = option(None, text, "NAME", "the sheet of a workbook, or the object in an R data file")

    like: Any = option(None, parsers.as_is, "RUN", "reuse that run's options, levels, knots and block edges")
    out: str | None = option(None, parsers.path, "DIR", "store the run in this folder")
    aggregates: str | None = option(
        None, parsers.path, "FILE", "write sums that may leave a site, or a round's, as JSON"
    )
    small_count: int = option(10, whole(0), "N", "for --aggregates: refuse a level that 1 to N subjects have")
    diagnostics: bool = option(False, switch, "", "read the data again and store residual summaries for the report")
    engine: str = option("auto", one_of("auto", "local", "spark"), "NAME", "auto, local, spark")
    master: str | None = option(None, text, "URL", "the Spark master, or sc://HOST for Spark Connect")
    workers: int | None = option(None, whole(1), "N", "threads of the local engine; by default one a core")
    memory: int | None = option(
        None, parsers.size, "SIZE", "of one task, by which the work is divided, as 1GB (default: 2GB)"
    )
    scratch: str | None = option(
        None, parsers.path, "DIR", "shared storage in which Spark may write a DataFrame for the job"
    )
    progress: bool = option(True, switch, "", "show the progress of long steps on standard error")

    def __post_init__(self) -> None:
        parse_fields(self)
        for name, example in (("formula", "'y ~ x'"), ("subject", "id")):
            if not isinstance(getattr(self, name), str) or not getattr(self, name).strip():
                raise InputError(f"{flag(name)} is needed, as in {flag(name)} {example}.")
        if self.spells and self.time is None:
            object.__setattr__(self, "time", self.spells.stop)
        histories.check(self)
        if self.fixed_effects:
            self._take_fixed_effects()
        if self.weights and not self.model.needs().weights:
            raise InputError(f"--model {self.model.name} does not take --weights. Remove them, or use --model gee.")
        if len(self.patterns) < len(self.wide):
            raise InputError("--wide names one variable twice. Give each variable a single pattern.")
        for name, codes in self.missing_codes.items():
            if name == self.subject:
                raise InputError(f"--missing cannot name the subject column {name}. Remove the rows that have no id.")
            if ranges := [code for code in codes if _RANGE_OR_LIST.fullmatch(code)]:
                raise InputError(
                    f"--missing gives {ranges[0]!r} for {name}. List each code, with commas between: {name}=97,98,99."
                )
        if self.covariates_key and self.covariates_key.count(",") != self.subject.count(","):
            raise InputError(f"--covariates-key must name as many columns as --subject {self.subject} does.")
        if self.seed >= 2**63:
            raise InputError("--seed must be below 2**63.")
        self._check_curves()
        self._check_survey()
        self._check_margins()
        if self.diagnostics and self.ordinal:
            raise InputError("Ordered categories have no residuals. Leave out --diagnostics.")

    def _take_fixed_effects(self) -> None:
        if not isinstance(self.model, GEE):
            raise InputError(
                f"--model {self.model.name or 'custom'} takes no fixed effects. Use gee, or leave out the |."
            )
        object.__setattr__(self, "model", Within(**vars(self.model)))
        if self.other_effects == self.fixed_effects:
            raise InputError(
                f"One fixed effect must be the subject, as in '| {self.subject.replace(',', '^')} + year'. For errors "
                "by a wider unit give --cluster. For other categories alone, write C(year) and leave out the |."
            )
        given = [name for name in _NOT_WITH_FIXED_EFFECTS if getattr(self, name)]
        given += ["blocks"] * (self.blocks not in ("auto", 1)) + ["combine"] * (self.combine not in (None, "average"))
        if given:
            raise InputError(
                f"{flag(given[0])} does not go with fixed effects, which compare all of a subject's rows "
                "with each other and keep no level for it. Leave it out."
            )

    @property
    def fixed_effects(self) -> list[tuple[str, ...]]:
        """The columns of each fixed effect that the formula names."""
        return fixed_effects.split(self.formula)[1]

    @property
    def spells(self) -> spells.Spells | None:
        """The parts of an outcome that is a time to an event."""
        return spells.split(self.formula)[1]

    @property
    def mean_formula(self) -> str:
        """The formula with a plain outcome, and without its fixed effects."""
        return fixed_effects.split(spells.split(self.formula)[0])[0]

    @property
    def estimates_weights(self) -> bool:
        return bool(self.propensity or self.dropout)

    @property
    def has_histories(self) -> bool:
        """Whether what a row counts for depends on the subject's other rows."""
        return self.estimates_weights or self.spells is not None

    @property
    def other_effects(self) -> list[tuple[str, ...]]:
        """The fixed effects other than the subject's."""
        subject = {self.subject}, {name.strip() for name in self.subject.split(",")}
        return [effect for effect in self.fixed_effects if set(effect) not in subject]

    def _check_survey(self) -> None:
        if self.sampling_weights and not self.model.needs().sampling_weights:
            name = self.model.name or "custom"
            raise InputError(f"--model {name} takes no --sampling-weights. Use gee, huber or quantile.")
        if (self.has_design or self.sampling_weights) and self.combine not in (None, "average"):
            raise InputError(f"Under a survey's design the rule is average. Leave out --combine {self.combine}.")
        if self.has_design and self.per_block:
            raise InputError("--per-block has no errors under a survey's design. Write those terms as interactions.")
        if self.has_design and self.clustered_by:
            raise InputError(f"In a survey the clusters are its PSUs. Give --psu {self.cluster} in place of --cluster.")
        if self.lonely_psu and not self.strata:
            raise InputError("--lonely-psu is for strata. Name them with --strata, or leave it out.")
        self._check_replicates()

    def _check_replicates(self) -> None:
        if not self.replicate_weights:
            if self.replicate_scale:
                raise InputError("--replicate-scale is for --replicate-weights. Name them, or leave it out.")
        elif given := [name for name in ("strata", "psu", "fpc") if getattr(self, name)]:
            raise InputError(f"Replicate weights hold the whole design. Leave out {flag(given[0])}.")
        elif not self.sampling_weights:
            raise InputError("--replicate-weights need the weights of the whole sample. Give --sampling-weights.")
        elif not self.replicate_scale:
            raise InputError(
                "--replicate-weights need --replicate-scale, which the survey's guide gives. For R replicates it is "
                "(R − 1)/R for a jackknife, 1/R for BRR or a bootstrap, and 4/R for ACS, CPS and PISA."
            )

    def _check_margins(self) -> None:
        if self.margins and not self.model.needs().linear:
            raise InputError("A method of your own does not say what its mean is. Leave out --margins.")
        given = [name for name in _OF_MARGINS if getattr(self, name) != getattr(Options, name)]
        if given and not self.margins:
            raise InputError(f"{flag(given[0])} goes with --margins. Name the variable whose effect you want.")

    def _check_curves(self) -> None:
        if not self.curves:
            if given := [name for name in ("curve_df", "period") if getattr(self, name)]:
                raise InputError(f"{flag(given[0])} is for curves. Name their terms with --curves, or remove it.")
        elif not self.model.needs().curves:
            raise InputError(f"--model {self.model.name or 'custom'} takes no --curves. Use gee, huber or quantile.")
        elif self.combine not in (None, "average"):
            raise InputError(f"Curves are the average over all responses. Leave out --combine {self.combine}.")

    @property
    def patterns(self) -> dict[str, str]:
        return {name.strip(): pattern.strip() for name, _, pattern in (item.partition("=") for item in self.wide)}

    @property
    def missing_codes(self) -> dict[str, tuple[str, ...]]:
        codes: dict[str, tuple[str, ...]] = {}
        for name, _, listed in (item.partition("=") for item in self.missing):
            codes[name.strip()] = (*codes.get(name.strip(), ()), *(code.strip() for code in listed.split(",")))
        return codes

    @property
    def values_at(self) -> dict[str, list[str]]:
        values: dict[str, list[str]] = {}
        for name, _, listed in (item.partition("=") for item in self.at):
            values.setdefault(name.strip(), []).extend(next(csv.reader([listed], skipinitialspace=True)))
        return values

    def column(self, cut: str) -> str | None:
        """The column that "blocks" or "groups" names, if it names one."""
        value = getattr(self, cut)
        return value if isinstance(value, str) and value != "auto" and (cut, value) != ("groups", "files") else None

    @property
    def ordinal(self) -> bool:
        return self.model.outcome_family().name == "ordinal"

    @property
    def clustered_by(self) -> str | None:
        """The column of clusters, or None if there is none or it is the subject."""
        return None if self.cluster == self.subject else self.cluster

    @property
    def has_design(self) -> bool:
        """Whether the errors are a survey's. Sampling weights alone make them so, unless there are clusters."""
        weights_alone = self.sampling_weights and not self.clustered_by
        return bool(weights_alone or self.strata or self.psu or self.fpc or self.replicate_weights)

    @property
    def design_columns(self) -> list[str]:
        """The labels that say which subjects are independent. A PSU that is the subject is the same as none."""
        return list(filter(None, [self.strata, None if self.psu == self.subject else self.psu, self.clustered_by]))

    @property
    def only_averages(self) -> bool:
        """Whether the model or the design leaves no other rule."""
        return bool(self.curves or self.fixed_effects or self.has_histories or self.has_design or self.sampling_weights)

    def inherited(self) -> Options:
        """What a run passes on to another: not how it ran, nor its count of blocks, for which its edges stand."""
        afresh = {name: options_of(Options)[name].default for name in _HOW_IT_RUNS}
        is_pooled = self.combine is None and isinstance(self.blocks, int) and not self.only_averages
        rule = "pooled" if is_pooled else self.combine
        return replace(self.without_count_of_blocks(), combine=rule, **afresh)

    def without_margins(self) -> Options:
        return replace(self, margins=(), **{name: getattr(Options, name) for name in _OF_MARGINS})

    def without_count_of_blocks(self) -> Options:
        return replace(self, blocks=self.column("blocks") or "auto")

    def defining(self) -> dict[str, Any]:
        """The options on which the answer depends, as JSON, with the model's among them."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _HOW_IT_RUNS}
        tables = [os.fspath(t) if isinstance(t, (str, os.PathLike)) else None for t in self.covariates]
        lists = {name: list(value) for name, value in values.items() if isinstance(value, tuple)}
        return values | lists | {"covariates": tables} | self.model.settings()


ENGINE_OPTIONS = ("engine", "master", "workers", "memory", "progress")
_HOW_IT_RUNS = ("like", "out", "aggregates", "small_count", "diagnostics", "scratch", *ENGINE_OPTIONS)
COMBINE_OPTIONS = ("combine", "small_sample", "level", "out", "aggregates", *ENGINE_OPTIONS)
READING_OPTIONS = (
    "wide",
    "covariates",
    "covariates_key",
    "missing",
    "encoding",
    "delimiter",
    "decimal",
    "date_format",
    "header",
    "sheet",
)


def model_options() -> dict[str, Option]:
    """Every method's options. Where several declare one, the default method's wording stands."""
    return {name: declared for method in reversed(methods().values()) for name, declared in options_of(method).items()}


def build(given: Mapping[str, Any], defaults: Options | None = None) -> Options:
    """Options from keywords, flags or TOML keys, in which a model's own options stand beside the rest."""
    given = {name: value for name, value in given.items() if value is not None}
    of_models = model_options()
    check_known(given, [*options_of(Options), *of_models], "There is no option {name}.")
    for_model = {name: given.pop(name) for name in of_models if name in given}
    if defaults is None and given.get("model", "gee") == "gee" and spells.split(str(given.get("formula", "")))[1]:
        for_model.setdefault("family", "binomial")
    given["model"] = _model(given.get("model"), for_model, None if defaults is None else defaults.model)
    return Options(**given) if defaults is None else replace(defaults, **given)


def _model(named: Any, settings: dict[str, Any], default: Model | None) -> Model:
    """Make the cell method. `named` is a method, its class or its name, if one was given."""
    model = (default or "gee") if named is None else named
    if isinstance(model, str):
        check_known([model], methods(), "There is no --model {name}.")
        model = default if default is not None and default.name == model else methods()[model]
    elif settings and named is not None:
        name = next(iter(settings))
        raise InputError(f"Give {name}= to the model's class, as in GEE({name}=...).")
    if not (isinstance(model, Model) or (isinstance(model, type) and issubclass(model, Model) and model.name)):
        raise InputError(
            "model= takes a method, such as GEE(), or its name. Wrap a function of your own in Custom(...)."
        )
    if foreign := [name for name in settings if name not in options_of(model)]:
        takers = " or ".join(key for key, method in methods().items() if foreign[0] in options_of(method))
        raise InputError(
            f"--model {model.name or 'custom'} does not take {flag(foreign[0])}. Remove it, or use --model {takers}."
        )
    if isinstance(model, type):
        return model(**settings)
    return replace(model, **settings) if settings else model
