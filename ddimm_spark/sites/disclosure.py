"""What a site must not give away: sums over a few subjects, and values that a transform has learned from them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array, breaks
from ddimm_spark.equations.families import Family
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.design import Design, Factor
from ddimm_spark.formulas.encoding import Encoding
from ddimm_spark.responses.frame import Frame, label
from ddimm_spark.responses.hashing import keys
from ddimm_spark.sites.files import SiteLoss
from ddimm_spark.stages.predicting.reading import Responses

_SUBJECTS_A_COEFFICIENT = 3

Field = tuple[int, int]  # a factor, and which of its columns
_OUTCOME = (-1, 0)


def columns_of_transforms(design: Design, sample: Frame) -> dict[str, list[Any]]:
    """Name the columns of a design's transforms, and refuse one that learns anything from the data."""
    columns = {}
    for factor in (factor for factor in design.factors if factor.states):
        other = replace(factor, states=[{} for _ in factor.states])
        try:
            other.fields({name: _squeezed(np.asarray(sample[name])) for name in factor.variables})
        except (InputError, TypeError):
            other = replace(factor, states=[])
        if repr(other.states) != repr(factor.states):
            raise InputError(
                f"{factor.name} learns from this site's data, which would give some of them away and differ between "
                "sites. Write its values into the formula, as in bs(age, knots=[40, 60], lower_bound=18, "
                "upper_bound=100) or I(age - 50)."
            )
        if (names := list(factor.fields(sample))) != [None]:
            columns[factor.name] = names
    return columns


def _squeezed(values: Array) -> Array:
    """Move values within their range, so that they have another least, greatest, mean and spread."""
    return values + (values.min() + np.ptp(values) / np.pi - values) / 100


def losses(dropped: Sequence[Mapping[str, Any]], small: int) -> list[SiteLoss]:
    """Hide the counts from one to `small`, and the responses of so few subjects. No path of a table is given."""
    shown = []
    for step in dropped:
        is_few = 0 < step["subjects"] <= small
        responses = None if is_few or step["responses"] <= small else step["responses"]
        reason = step["reason"]
        if reason.startswith("subject not in"):
            reason = "subject not in a table of covariates"
        shown.append(SiteLoss(reason, responses, None if is_few else step["subjects"]))
    return shown


def check_size(n_subjects: int, n_coefficients: int) -> None:
    if _SUBJECTS_A_COEFFICIENT * n_coefficients > n_subjects:
        raise InputError(
            f"The aggregates are not written: {n_coefficients:,} coefficients are over a third of this site's "
            f"{n_subjects:,} subjects, whose rows could then be worked out. Use fewer terms."
        )


def check_counts(responses: Responses, family: Family, small: int) -> None:
    """Refuse a level of a term that from one to `small` subjects have, or whose events or non-events they do."""
    encoding = responses.plan.encoding
    values = responses.total(partial(_few_values, encoding, family))
    two_valued = {field for field, seen in values.items() if len(seen) <= 2}
    subjects = responses.total(_Counter(encoding, family, responses.reader.subject, two_valued, small))
    if few := sorted((len(words), words, len(ids)) for words, ids in subjects.items() if len(ids) <= small):
        _, words, count = few[0]
        raise InputError(
            f"The aggregates are not written: {count} subject(s) here have {' and '.join(words) or 'any response'}, "
            f"and sums over {small} or fewer could give them away. Merge or leave out that level, or ask the data "
            "officer for another --small-count."
        )


def _numbers(encoding: Encoding, family: Family, frame: Frame) -> dict[Field, Array]:
    """Each category's codes, each other factor's columns, and the outcome."""
    numbers = {_OUTCOME: encoding.y(frame, family)}
    for at, values in enumerate(encoding.mean.factor_values(frame)):
        numbers |= {(at, place): one for place, one in enumerate(values if isinstance(values, list) else [values])}
    return numbers


def _few_values(encoding: Encoding, family: Family, frame: Frame, _weights: Array) -> dict[Field, set[float]]:
    return {field: set(np.unique(values)[:3].tolist()) for field, values in _numbers(encoding, family, frame).items()}


@dataclass(frozen=True)
class _Counter:
    """The subjects of each level, as far as `small` and one more. A number with two values has those for its levels."""

    encoding: Encoding
    family: Family
    subject: str
    two_valued: set[Field]
    small: int

    def __call__(self, frame: Frame, _weights: Array) -> dict[tuple[str, ...], set[int]]:
        numbers = _numbers(self.encoding, self.family, frame)
        subjects = keys(frame[self.subject])
        by_level = {}
        terms = {tuple(part[:2] for part in column.parts) for column in self.encoding.mean.columns} | {()}
        for term in terms:
            codes = [self._codes(field, numbers[field]) for field in term]
            in_term = np.logical_and.reduce([np.ones(len(subjects), dtype=bool), *(~np.isnan(one) for one in codes)])
            for outcome, marks in self._outcomes(numbers[_OUTCOME]):
                rows = np.flatnonzero(in_term & marks)
                rows = rows[np.lexsort([one[rows] for one in (subjects, *codes)])]
                edges = np.flatnonzero(breaks([np.zeros(len(rows)), *(one[rows] for one in codes)]))
                for some in np.split(rows, edges[1:-1]) if len(rows) else ():
                    words = [self._words(field, one[some[0]]) for field, one in zip(term, codes, strict=True)]
                    by_level[*words, *outcome] = set(np.unique(subjects[some])[: self.small + 1].tolist())
        return by_level

    def _factor(self, field: Field) -> Factor:
        return self.encoding.mean.factors[field[0]]

    def _codes(self, field: Field, values: Array) -> Array:
        """Give each row's level. A number that has over two values has the one level of not being zero."""
        has_levels = self._factor(field).levels is not None or field in self.two_valued
        return values.astype(float) if has_levels else np.where(values == 0, np.nan, np.inf)

    def _words(self, field: Field, code: float) -> str:
        factor = self._factor(field)
        if np.isinf(code):
            return f"{factor.name}{f', column {field[1] + 1},' if field[1] else ''} other than 0"
        return f"{factor.name} = {label(code if factor.levels is None else factor.levels[int(code)])}"

    def _outcomes(self, y: Array) -> Iterator[tuple[list[str], Array]]:
        outcome = self.encoding.outcome
        yield [], np.ones(len(y), dtype=bool)
        if outcome.levels is not None:
            yield from (([f"{outcome.name} = {level}"], y == at) for at, level in enumerate(outcome.levels))
        elif self.family.name == "binomial":
            yield from (
                ([f"an event ({outcome.name})"], y > 0),
                ([f"a response without the event ({outcome.name})"], y < 1),
            )
        elif _OUTCOME in self.two_valued:
            yield from (([f"{outcome.name} = {label(value)}"], y == value) for value in np.unique(y))
        elif self.family.name in ("poisson", "negative-binomial"):
            yield [f"an event ({outcome.name})"], y > 0
