"""Theta shared within named sets of blocks or groups, worked out without refitting."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ddimm_spark.errors import InputError, check_known, listing, suggestion
from ddimm_spark.gmm.distributions import Test, difference
from ddimm_spark.inference import partitions
from ddimm_spark.responses.frame import label
from ddimm_spark.results import legends, tables
from ddimm_spark.results.estimates import Estimates
from ddimm_spark.results.legends import Legend
from ddimm_spark.results.terms import terms
from ddimm_spark.runs.run import Run

Sets = Mapping[str, Iterable[Any]]


class Partition(Estimates):
    """Estimates named "set: coefficient", and the GMM objective under the run's one weight matrix."""

    def __init__(
        self, run: Run, blocks: Sets | Literal["auto"] | None, groups: Sets | None, without: str | Sequence[str]
    ) -> None:
        if blocks is not None and groups is not None:
            raise InputError("Partition either blocks or groups, not both at once.")
        tables.check_comparable(run)
        self._run = run
        self._of_groups = groups is not None
        combination, names = run.combination, run.plan.parameters.names
        labels = run.plan.block_labels
        if groups is not None:
            labels = [run.plan.group_labels[at] for at in combination.group_moments]
        kept = ~np.isin(names, _coefficients_of(run, [without] if isinstance(without, str) else without))
        if not kept.any():
            raise InputError("without= leaves no coefficient. Keep at least one.")
        self._is_chosen = isinstance(blocks, str) and blocks == "auto"
        named: Any = blocks if groups is None else groups
        if self._is_chosen:
            chosen = [[labels[at] for at in members] for members in partitions.by_bic(combination, kept)]
            named = {listing(members, most=4, between=" + "): members for members in chosen}
        given = {"": labels} if named is None else named
        sets = _members(given, labels, numbered=groups is None and bool(run.plan.blocks.ranges))
        self.sets = {key: [labels[at] for at in members] for key, members in zip(given, sets, strict=True)}
        solve = partitions.of_groups if self._of_groups else partitions.of_blocks
        partial = solve(combination, run.plan.parameters, sets, kept)
        full_names = [
            f"{key}: {name}" if len(sets) > 1 else name for key in given for name in np.array(names)[kept].tolist()
        ]
        listed = tables.listed_in_sets(run, len(sets), kept)
        shown = [full_names[at] for at in listed]
        legend = replace(legends.of_coefficients(run), facts={}, model={})  # a set may lack some of the run's data
        if len(sets) > 1:
            legend = replace(Legend.of_names(shown), exponentiated=legend.exponentiated)
        super().__init__(shown, partial.estimate.part(listed), run.options.level, legend)
        self.objective, self.objective_df, self._mapping = partial.objective, partial.df, partial.mapping

    @property
    def warnings(self) -> list[str]:
        chosen = "These sets were chosen from the same data. The errors and tests do not allow for that choice."
        return [*([chosen] if self._is_chosen else []), *super().warnings]

    @property
    def fit_test(self) -> Test | None:
        return self._difference((0.0, 0))

    @property
    def bic(self) -> float:
        """GMM-BIC: the objective, less log N for each over-identifying moment. Smaller is better."""
        return self.objective - self.objective_df * math.log(self._run.combination.n_clusters)

    def test_against(self, other: Partition) -> Test:
        """The difference test of two nested partitions or models, given in either order."""
        if not isinstance(other, Partition):
            raise InputError("test_against takes another partition. For the whole fit, give result.partition().")
        if other._run.combination is not self._run.combination or other._of_groups != self._of_groups:
            raise InputError("Both partitions must come from one result, and both be of blocks or both of groups.")
        if math.isnan(self.objective):
            raise InputError(
                "Too few subjects are in these blocks to weight them, so there is no test. Use fewer blocks."
            )
        narrow, wide = sorted((self, other), key=lambda partition: partition._mapping.shape[1])
        # The columns of a mapping mark disjoint sets, so projecting on them is averaging within sets.
        spanned = wide._mapping @ (wide._mapping.T @ narrow._mapping / wide._mapping.sum(axis=0)[:, None])
        test = narrow._difference((wide.objective, wide.objective_df))
        if test is None or not np.allclose(spanned, narrow._mapping):
            raise InputError("Neither partition is a strict special case of the other. Compare their .bic instead.")
        return test

    def _difference(self, wide: tuple[float, int]) -> Test | None:
        sample = None if self._of_groups else self._run.combination.sample
        return difference((self.objective, self.objective_df), wide, sample)


def place(member: Any, labels: Sequence[str], numbered: bool) -> int:
    """Find a block or a group by its label, or a range of time also by its number, from 1."""
    if numbered and isinstance(member, (int, np.integer)) and 1 <= member <= len(labels):
        return int(member) - 1
    if (name := str(label(member))) not in labels:
        raise InputError(f"There is no block or group {name!r}. {suggestion(name, labels)}")
    return labels.index(name)


def _members(given: Sets, labels: Sequence[str], numbered: bool) -> list[list[int]]:
    if not isinstance(given, Mapping) or not given:
        raise InputError("Give the sets by name, as in {'early': [1, 2], 'late': [3, 4]}, or as 'auto'.")
    sets = []
    seen = set()
    for key, members in given.items():
        several = isinstance(members, Iterable) and not isinstance(members, str)
        sets.append([place(member, labels, numbered) for member in (members if several else [members])])
        if not sets[-1]:
            raise InputError(f"The set {key!r} is empty. Remove it.")
        for at in sets[-1]:
            if at in seen:
                raise InputError(f"{labels[at]} is listed twice. Put it in one set only.")
            seen.add(at)
    return sets


def _coefficients_of(run: Run, names: Sequence[str]) -> list[str]:
    known = {name: [name] for name in run.plan.parameters.names} | terms(
        list(tables.estimates(run).params.index), run.plan.encoding.designs
    )
    check_known(names, known, "There is no shared term or coefficient {name}.")
    return [coefficient for name in names for coefficient in known[name]]
