"""All that is kept of a fit, short of the subjects' scores."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, field
from typing import Any

from ddimm_spark.declare import flag, options_of
from ddimm_spark.errors import without_secrets
from ddimm_spark.gmm.distributions import Test
from ddimm_spark.inference.combination import Combination
from ddimm_spark.margins.answer import Answer
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.plan import Plan
from ddimm_spark.stages.predicting.criteria import Criteria
from ddimm_spark.stages.predicting.residuals import Tables

REJECTS_BELOW = 0.05


@dataclass(frozen=True)
class Run:
    options: Options
    plan: Plan
    combination: Combination
    dropped: list[dict[str, Any]]
    ids: str  # whole, text or padded
    notes: list[str]  # warnings about the input
    refinements: int = 0
    refined_because: str | None = None
    inputs: list[dict[str, Any] | None] = field(default_factory=list)  # the data, then any covariates; None in memory
    combined_from: list[str] = field(default_factory=list)
    residuals: Tables | None = None
    criteria: Criteria | None = None
    margins: dict[str, Answer] = field(default_factory=dict)  # by variable
    proportional_odds: Test | None = None
    labels: dict[str, str] = field(default_factory=dict)  # of the variables, as Stata, SPSS and SAS files have them
    findings: dict[str, Any] = field(default_factory=dict)  # of a capability, as JSON under its name
    worked_out: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)  # and not stored

    @property
    def n_observations(self) -> int:
        return sum(cell.n_observations for cell in self.combination.cells)

    @property
    def log_likelihood(self) -> float | None:
        values = [cell.facts["log_likelihood"] for cell in self.combination.cells if "log_likelihood" in cell.facts]
        return sum(values) if values else None

    @property
    def fixed_effects(self) -> list[str]:
        return ["^".join(effect) for effect in self.options.fixed_effects]

    @property
    def reference_levels(self) -> dict[str, Any]:
        references = self.plan.encoding.mean.references()
        return {name: level for name, level in references.items() if name not in self.plan.parameters.effects}

    @property
    def shows_cells(self) -> bool:
        """Whether the user is told of blocks and groups. An ordinary fit has none, unless its time had to be cut."""
        return not self.plan.is_ordinary or len(self.plan.blocks) > 1

    @property
    def rejected(self) -> bool:
        test = self.combination.fit_test
        return test is not None and test.p_value < REJECTS_BELOW

    @property
    def warnings(self) -> list[str]:
        noted: dict[str, list[tuple[int, int]]] = {}
        for cell in self.combination.cells:
            for note in cell.notes:
                noted.setdefault(note, []).append((cell.group, cell.block))
        warnings = [*self.notes, *self.combination.warnings]
        warnings += [self.plan.located(note, cells) for note, cells in noted.items()]
        if self.rejected and not self.combination.rule.adds_blocks:
            warnings.append(self._disagreement())
        return warnings

    def _disagreement(self) -> str:
        who = self.combination.rule.disagreeing(len(self.plan.blocks))
        freed = "more terms" if self.options.per_block else "terms such as the intercept (--per-block 1)"
        return (
            f"The fit test rejects: the {who} disagree about the coefficients. The efficient estimate then "
            "leans on the most precise of them, and can be far from their average. Report the average "
            f"(--combine average), or give {freed} their own value in each block."
        )

    @property
    def command(self) -> str:
        """The shell command that repeats the run."""
        options = self.options
        declared = options_of(Options) | options_of(options.model)
        values = {name: value for name, value in options.defining().items() if name in declared}
        if self.combined_from:
            words = ["combine", *self.combined_from]
            values = {name: values[name] for name in ("combine", "small_sample", "level")}
        else:
            words = ["fit", self.inputs[0]["path"] if self.inputs and self.inputs[0] else "DATA"]
            values |= {
                "like": options.like,
                "covariates": [without_secrets(table or "TABLE") for table in values["covariates"]],
            }
        for name, value in values.items():
            if isinstance(value, bool) and value != declared[name].default:
                words.append(flag(name if value else f"no_{name}"))
            elif value is not None and value != declared[name].default:
                for item in value if isinstance(value, list) else [value]:
                    words += [f"{flag(name)}={item}"] if str(item).startswith("-") else [flag(name), str(item)]
        return shlex.join(["ddimm", *words])
