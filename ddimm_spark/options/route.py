"""The route that a fit takes. It is decided once, from the options, and the stages are given it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ddimm_spark.gmm.rules import AVERAGE, PAPER, POOLED, RULES, Rule
from ddimm_spark.options.fit import Options


@dataclass(frozen=True)
class Route:
    """Where a cut or a rule is named, the paper's route solves each cell alone and combines them in one GMM step.

    The ordinary route steps to the root of all the data, whose cells only divide the work. So do the paper's further
    passes, on its own cells.
    """

    is_ordinary: bool
    rule: Rule
    names_rule: bool  # whether the options ask for that rule, or leave no choice about it
    solves_cells: bool  # whether the first pass finds each cell's own root
    further_passes: Literal["never", "if needed", "always"]
    most_passes: int | None  # that the user allows after the first

    @classmethod
    def of(cls, options: Options, earlier_is_ordinary: bool = True) -> Route:
        """Decide the route. A run that extends others is ordinary only if they are."""
        names_a_cut = options.blocks != "auto" or options.groups != "auto"
        names_a_rule = options.refine != "auto" or options.combine not in (None, "average")
        is_ordinary = earlier_is_ordinary and not (names_a_cut or names_a_rule)
        has_only_a_common_root = bool(options.curves or options.fixed_effects or options.has_histories)
        wants_average = options.only_averages or options.combine == "average"

        rule: Rule
        if wants_average:
            rule = AVERAGE
        elif options.combine is not None:
            rule = RULES[options.combine]
        else:
            rule = POOLED if options.blocks != "auto" or options.refine == 0 else AVERAGE

        further_passes: Literal["never", "if needed", "always"]
        if options.refine == 0 or (rule == PAPER and options.refine == "auto"):
            further_passes = "never"
        elif is_ordinary or wants_average or options.refine != "auto":
            further_passes = "always"
        else:
            further_passes = "if needed"

        return cls(
            is_ordinary=is_ordinary,
            rule=rule,
            names_rule=wants_average or options.combine is not None,
            solves_cells=further_passes == "never" or not (is_ordinary or has_only_a_common_root),
            further_passes=further_passes,
            most_passes=None if options.refine in ("auto", 0) else int(options.refine),
        )

    def rule_for(self, n_blocks: int) -> Rule:
        """With one block the pooled estimate is the average, and the result goes by the default's name."""
        return POOLED if n_blocks == 1 and not self.names_rule else self.rule

    def leaves_scores_in_cells(self, n_blocks: int, is_stored: bool) -> bool:
        """Whether the scores need not be dealt into groups, as they are to join blocks or to be stored."""
        return self.is_ordinary and n_blocks == 1 and not is_stored

    @property
    def keeps_own_roots(self) -> bool:
        """Whether the scores stay where each cell left them, as in the paper."""
        return self.further_passes == "never" or not self.rule.seeks_common_root
