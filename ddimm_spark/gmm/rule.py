"""The three rules of combination, and what follows from each."""

from enum import StrEnum


class Rule(StrEnum):
    POOLED = "pooled"  # groups are added up, and then the blocks are weighted
    PAPER = "paper"  # each group weights its own blocks
    AVERAGE = "average"  # groups and blocks are all added up

    @property
    def adds_blocks(self) -> bool:
        return self is Rule.AVERAGE

    @property
    def weights_each_group(self) -> bool:
        return self is Rule.PAPER

    @property
    def seeks_common_root(self) -> bool:
        """Whether further passes solve the summed equations. If not, each cell needs a root, and keeps its scores."""
        return self is not Rule.PAPER

    @property
    def has_jackknife(self) -> bool:
        return self is not Rule.PAPER
