"""What a fit asks of the data: its formulas parsed, and the role of each variable."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ddimm_spark.errors import InputError, check_known, listing
from ddimm_spark.formulas import grammar, meaning
from ddimm_spark.formulas.design import Factor
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.parse import Terms, parse_model, parse_terms, term_key, term_name
from ddimm_spark.formulas.r_dialect import arguments
from ddimm_spark.formulas.subset import Subset
from ddimm_spark.options.fit import Options
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.kinds import Role
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.sought import named_in, tidy

LAG = "lag"

_ROW_NAMES = re.compile(r"column 1|Unnamed: 0|__index_level_\d+__")  # as R and pandas save them


@dataclass(frozen=True)
class Request:
    outcome: Factor
    formulas: dict[str, Terms]  # "mean" first
    per_block: list[str]  # names of terms
    curves: list[str]  # the same
    offset: Factor | None
    weights: Factor | None
    sampling: Factor | None
    replicates: Sequence[Factor] = ()
    effects: Sequence[str] = ()  # the terms that are fixed effects

    @classmethod
    def of(cls, options: Options, sources: Sequence[Source], earlier: Sequence[str] | None = None) -> Request:
        """Parse and check a fit's formulas. A dot stands for the `earlier` variables, if --like names a run."""
        names = {tidy(name) for source in sources for name in source.names}
        request = cls.parse(options, names, _unnamed(options, sources) if earlier is None else earlier)
        request = replace(request, replicates=_replicates(options, names))
        if slips := [slip for terms in request.formulas.values() for slip in terms.slips]:
            raise InputError(slips[0])
        _check_subject_is_no_term(request.formulas["mean"], options.subject)
        known = {*names, *options.patterns, *request.roles(options), *_of_subset(options)}
        check_known(options.missing_codes, known, "--missing names {name}, which is not a variable.")
        check_known(options.margins, request._of_the_mean(options), "--margins names {name}, which is in no term.")
        settable = [*request._of_the_mean(options), *([options.spells.stop] if options.spells else [])]
        check_known(options.values_at, settable, "--at names {name}, which is in no term.")
        check_known(options.by, known, "--by names {name}, which is not a variable.")
        return request

    def _of_the_mean(self, options: Options) -> list[str]:
        factors = filter(None, [*self.formulas["mean"].factors, self.offset])
        others = [options.time if self.curves else None, options.column("blocks") if self.per_block else None]
        return [*(name for factor in factors for name in factor.variables), *filter(None, others)]

    @classmethod
    def parse(cls, options: Options, names: Collection[str], others: Sequence[str]) -> Request:
        """Parse the formulas, in which a dot stands for the `others`. Every expression is checked, and none is run."""
        outcome, mean = parse_model(tidy(options.mean_formula), names, others)
        effects = _fixed_effects(options, names, mean)
        mean = mean.including(effects)
        by_block, by_time = (
            parse_terms(text, names, intercept=False) if text else Terms([])
            for text in (options.per_block, options.curves)
        )
        mean = mean.including(by_block).including(by_time)
        if options.ordinal:  # the thresholds take its place
            mean = mean.including(Terms([()]))
        further = {
            part: parse_terms(formula.terms, names) for part, formula in options.model.further_formulas().items()
        }
        mean, offset = _without_offsets(mean, _column_or_transform(options.offset, names))
        outcome, weights = _as_proportion(outcome, _column_or_transform(options.weights, names), options)
        if not outcome.variables:
            raise InputError(f"The formula {options.formula!r} needs one outcome before the ~, which uses a column.")
        further = {part: _without_outcome(terms, outcome, part, options) for part, terms in further.items()}
        per_block, curves = _names_in(mean, by_block), _names_in(mean, by_time)
        if options.curves and not curves:
            raise InputError(f"--curves {options.curves!r} names no term. Write it as '1 + age'.")
        if both := [name for name in curves if name in per_block]:
            raise InputError(f"{both[0]} is in both --curves and --per-block. Leave it out of one.")
        sampling = _column_or_transform(options.sampling_weights, names)
        request = cls(outcome, {"mean": mean, **further}, per_block, curves, offset, weights, sampling)
        request = replace(request, effects=[name for name in _names_in(mean, effects) if name != "Intercept"])
        request._check_expressions(options.ordinal)
        return request

    def settled(self, columns: Mapping[str, Column], options: Options) -> Request:
        """Give the same request with each expression as it is meant for columns of these types."""

        def of(factor: Any) -> Any:
            if factor is None:
                return None
            code = meaning.settled(factor.name, factor.code, columns, options.date_format, sees_missing=False)
            return replace(factor, code=code)

        formulas = {}
        for part, terms in self.formulas.items():
            by_name = {factor.name: of(factor) for factor in terms.factors}
            formulas[part] = replace(terms, terms=[tuple(by_name[one.name] for one in term) for term in terms.terms])
        if not options.fixed_effects:
            mean = self.formulas["mean"]
            logical = {one.name for one in mean.factors if meaning.is_logical(one.code, columns, options.date_format)}
            formulas["mean"] = replace(formulas["mean"], warnings=[*mean.warnings, *_only_where_true(mean, logical)])
        single = {name: of(getattr(self, name)) for name in ("outcome", "offset", "weights", "sampling")}
        return replace(self, formulas=formulas, **single)

    @property
    def compared(self) -> set[str]:
        return compared([self.outcome, *self.factors, *self.numeric])

    def _check_expressions(self, ordinal: bool) -> None:
        for factor in filter(None, (self.outcome, *self.numeric)):
            may_be_category = ordinal and factor is self.outcome
            if expression(factor.code).n_states or (expression(factor.code).categorical and not may_be_category):
                raise InputError(f"{factor.name} must be a column or a fixed transform of one, such as log(y).")
        for factor in self.factors:
            expression(factor.code)

    @property
    def factors(self) -> list[Factor]:
        return list({factor.name: factor for terms in self.formulas.values() for factor in terms.factors}.values())

    @property
    def numeric(self) -> list[Factor]:
        return [factor for factor in (self.offset, self.weights, self.sampling, *self.replicates) if factor]

    def warnings(self, options: Options) -> list[str]:
        warnings = [warning for terms in self.formulas.values() for warning in terms.warnings]
        if self._has_flat_baseline(options.time):
            warnings.append(
                f"--curves {options.curves!r} leaves the intercept the same at all times. If the baseline changes with "
                "time, the other curves take that up, and can have the wrong sign. "
                f"Write --curves '1 + {options.curves}'."
            )
        return warnings

    def _has_flat_baseline(self, time: str | None) -> bool:
        terms = self.formulas["mean"].terms
        of_time = any(len(term) == 1 and time in term[0].variables for term in terms)
        return bool(self.curves) and () in terms and "Intercept" not in (*self.curves, *self.per_block) and not of_time

    def beside_the_outcome(self, options: Options) -> set[str]:
        """The variables of the terms, the offset, the weights, the design, the subset and the cuts."""
        factors = [*self.factors, *self.numeric]
        cuts = filter(None, [options.column("blocks"), options.column("groups"), *options.design_columns, options.fpc])
        return {*(name for factor in factors for name in factor.variables), *cuts, *_of_subset(options)}

    def roles(self, options: Options) -> dict[str, Role]:
        parts = {part: terms.factors for part, terms in self.formulas.items()}
        return roles(options, self.outcome, parts, self.numeric)


def _fixed_effects(options: Options, names: Collection[str], mean: Terms) -> Terms:
    """Make terms of the fixed effects but the subject's. They are coded beside an intercept, which it absorbs."""
    if not options.fixed_effects:
        return Terms([])
    quoted = [[name if name.isidentifier() else f"`{name}`" for name in effect] for effect in options.other_effects]
    terms = [f"C({columns[0]})" if len(columns) == 1 else f"interaction({', '.join(columns)})" for columns in quoted]
    effects = parse_terms(tidy(" + ".join(["1", *terms])), names)
    written = set(map(term_key, mean.terms))
    twice = [term_name(term) for term in effects.terms if term and term_key(term) in written]
    return replace(effects, warnings=[f"Dropped {name}, which is also a fixed effect." for name in twice])


def _check_subject_is_no_term(mean: Terms, subject: str) -> None:
    for (factor,) in (term for term in mean.terms if len(term) == 1 and term[0].variables == [subject]):
        if expression(factor.code).categorical or expression(factor.code).is_variable:
            raise InputError(
                f"{factor.name} would give each subject a coefficient. To compare each subject with itself, write "
                f"the formula as 'y ~ x | {subject}'."
            )


def compared(factors: Iterable[Factor]) -> set[str]:
    """Find the variables whose last digits matter, as in dose <= 0.2."""
    return {name for factor in factors if expression(factor.code).moves_in_steps for name in factor.variables}


def subset_of(options: Options) -> Subset | None:
    return None if options.subset is None else Subset.of(tidy(options.subset))


def _of_subset(options: Options) -> list[str]:
    return subset.variables if (subset := subset_of(options)) else []


def _replicate_names(options: Options, names: Collection[str]) -> list[str]:
    """List the replicate weights. The whole sample's are not among them, though they often fit the pattern."""
    if (pattern := options.replicate_weights) is None:
        return []
    return sorted(name for name in names if re.fullmatch(pattern, name) and name != options.sampling_weights)


def _replicates(options: Options, names: Collection[str]) -> list[Factor]:
    matched = _replicate_names(options, names)
    if options.replicate_weights and len(matched) < 2:
        raise InputError(
            f"--replicate-weights {options.replicate_weights!r} matches {len(matched)} column(s). "
            "It is a regular expression for whole names: for rw1, rw2 and so on, write 'rw[0-9]+'."
        )
    stems = {_without_number(name) for name in matched if name != _without_number(name)}
    others = set(names) - {*matched, options.sampling_weights}
    numbered = (name for name in others if re.search(r"[1-9]0*$", name))  # number 0 is the whole sample's weight
    if left_out := sorted(name for name in numbered if _without_number(name) in stems):
        raise InputError(
            f"--replicate-weights {options.replicate_weights!r} matches {len(matched)} columns, and leaves out "
            f"{listing(left_out)}, which would make the errors too small. Write '{_without_number(left_out[0])}[0-9]+'."
        )
    return [Factor(name, f"`{name}`") for name in matched]


def _without_number(name: str) -> str:
    return name.rstrip("0123456789")


def _names_in(mean: Terms, some: Terms) -> list[str]:
    """Name some terms as the mean spells them, since a:b is b:a."""
    keys = {term_key(term) for term in some.terms}
    return [term_name(term) for term in mean.terms if term_key(term) in keys]


def _unnamed(options: Options, sources: Sequence[Source]) -> list[str]:
    """The columns that no option names. Nothing for a wide table, whose responses would be among them."""
    names = list(dict.fromkeys(tidy(name) for source in sources for name in source.names))
    if options.wide or not any(named_in(options.formula.partition("~")[0], name) for name in names):
        return []
    named = [options.subject, options.time, options.column("blocks"), options.column("groups"), options.offset]
    named += [options.weights, options.sampling_weights, options.fpc, *options.design_columns, options.covariates_key]
    named += [*(name for effect in options.fixed_effects for name in effect), *options.model.further_columns()]
    taken = " ".join(filter(None, named))
    replicates = _replicate_names(options, names)
    return [name for name in names if not (named_in(taken, name) or name in replicates or _ROW_NAMES.fullmatch(name))]


def _without_offsets(mean: Terms, offset: Factor | None) -> tuple[Terms, Factor | None]:
    """Take R's offset(...) terms out of the formula, and add them to any --offset."""
    terms = []
    offsets = [offset] if offset else []
    for term in mean.terms:
        if len(term) == 1 and (inner := arguments(term[0].code, "offset")) and len(inner) == 1:
            offsets.append(Factor(inner[0], inner[0]))
        else:
            terms.append(term)
    if len(offsets) > 1:
        offset = Factor(" + ".join(one.name for one in offsets), " + ".join(f"({one.code})" for one in offsets))
    elif offsets:
        (offset,) = offsets
    return replace(mean, terms=terms), offset


def _only_where_true(terms: Terms, logical: Collection[str]) -> Iterator[str]:
    """Warn where R would give a true/false factor a column for false too: in a term whose margin the formula lacks."""
    present = {term_key(term) for term in terms.terms}
    for term in terms.terms:
        for name in (one.name for one in term if one.name in logical and term_key(term) - {one.name} not in present):
            yield (
                f"{name} counts as 0 or 1 in {term_name(term)}, so that term is zero where it is false. For a "
                f"coefficient there too, as in R, write C({name})."
            )


def _without_outcome(terms: Terms, outcome: Factor, part: str, options: Options) -> Terms:
    """Note it as a slip if a further formula uses the outcome. Only a model of weights may."""
    used = {name for factor in terms.factors for name in factor.variables}
    if options.estimates_weights or not used.issuperset(outcome.variables):
        return terms
    slip = f"The formula for the {part.replace('_', ' ')} cannot use the outcome {outcome.name}. Remove it."
    return replace(terms, slips=[*terms.slips, slip])


def _as_proportion(outcome: Factor, weights: Factor | None, options: Options) -> tuple[Factor, Factor | None]:
    """Turn R's cbind(successes, failures) into their proportion, weighted by the trials."""
    if (counts := arguments(outcome.code, "cbind")) is None:
        return outcome, weights
    if len(counts) != 2 or options.model.outcome_family().name != "binomial" or not options.model.needs().weights:
        raise InputError(
            f"{outcome.name} must be cbind(successes, failures), with --family binomial and --model gee or qif. For "
            "several outcomes, make them responses with --wide."
        )
    trials = f"(({counts[0]}) + ({counts[1]}))"
    proportion = Factor(outcome.name, f"({counts[0]}) / np.where({trials} == 0, 1, {trials})")
    return proportion, Factor(" + ".join(counts), f"{trials} * ({weights.code})" if weights else trials)


def _column_or_transform(text: str | None, names: Collection[str]) -> Factor | None:
    if text is None:
        return None
    return Factor(text, grammar.to_python(text) if "(" in text and text not in names else f"`{text}`")


def roles(
    options: Options, outcome: Factor, formulas: dict[str, list[Factor]], numeric: Iterable[Factor]
) -> dict[str, Role]:
    """Give each variable its strictest role, in the order in which missing values are blamed."""
    role_of: dict[str, Role] = {}
    strictness = ["label", "term", "number", "outcome", "time", "visit", "subject"]

    def add(names: Iterable[str | None], role: Role) -> None:
        for name in filter(None, names):
            role_of[name] = max(role_of.get(name, role), role, key=strictness.index)

    as_it_is: Role = "label" if options.ordinal else "outcome"
    add(outcome.variables, as_it_is if expression(outcome.code).is_variable else "term")
    for part, factors in formulas.items():
        of_pairs = part != "mean" and options.model.further_formulas()[part].of_pairs
        for factor in factors:
            parsed = expression(factor.code)
            if options.subject in factor.variables and options.fixed_effects and parsed.is_variable:
                continue  # a slope for each subject
            if options.subject in factor.variables:
                raise InputError(
                    f"The term {factor.name} uses the subject id. Subjects are not a covariate: remove the term. For a "
                    f"trend in each, write 'y ~ x + C({options.subject}):year | {options.subject}'."
                )
            only_labels = parsed.is_variable and (parsed.categorical or factor.levels is not None)
            add(
                [name for name in factor.variables if not (of_pairs and name == LAG)],
                "label" if only_labels else "term",
            )
    add([name for factor in numeric for name in factor.variables], "number")
    add([options.fpc, *options.model.further_columns()], "number")
    of_time = [factor for factors in formulas.values() for factor in factors if options.time in factor.variables]
    may_be_words = of_time and all(expression(one.code).is_variable for one in of_time)
    add([options.time], "visit" if may_be_words and options.time not in options.model.further_columns() else "time")
    add([options.column("blocks"), options.column("groups"), *options.design_columns], "label")
    if options.subject in role_of:
        raise InputError(f"{options.subject} is the subject column, and cannot also be the outcome, the time or a cut.")
    return role_of | {options.subject: "subject"}
