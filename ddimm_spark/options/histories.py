"""The checks on options under which a subject's responses are one history: estimated weights, and time to an event."""

from __future__ import annotations

from typing import Any

from ddimm_spark.declare import flag
from ddimm_spark.errors import InputError
from ddimm_spark.methods.gee import GEE
from ddimm_spark.options.fixed_effects import at_top_level

ESTIMANDS = {"ate": "everyone", "att": "the treated", "overlap": "those who could have had either treatment"}


def check(options: Any) -> None:
    """Refuse a fit's `Options` if they ask for weights or a time to an event with what cannot go with them."""
    _check_weights(options)
    _check_spells(options)
    if not options.has_histories:
        return
    what = "Surv" if options.spells else "--propensity" if options.propensity else "--dropout"
    if not isinstance(options.model, GEE):
        raise InputError(f"{what} is for --model gee. Leave out --model {options.model.name or 'custom'}.")
    if options.fixed_effects:
        raise InputError(f"{what} does not go with fixed effects. Leave out the | and what follows it.")
    if options.replicate_weights:
        raise InputError(
            f"{what} does not go with --replicate-weights, as each replicate would need the subjects' histories "
            "weighted anew. Give the design by --strata and --psu."
        )
    if options.aggregates:
        raise InputError(f"{what} does not go with --aggregates. {_for_sites(options)}")
    given = ["per_block"] * bool(options.per_block) + ["refine"] * (options.refine != "auto")
    given += ["blocks"] * (options.blocks not in ("auto", 1)) + ["combine"] * (options.combine not in (None, "average"))
    if given:
        raise InputError(f"{what} takes all of a subject's rows together, at one root. Leave out {flag(given[0])}.")


def _for_sites(options: Any) -> str:
    if options.spells:
        return "Sites must count small cells in the intervals themselves: write out a row for each."
    return "No site's weights are known until all have fitted the weight model. Adjust for its terms in the formula."


def _check_weights(options: Any) -> None:
    if options.estimand != "ate" and not options.propensity:
        raise InputError("--estimand is for --propensity. Give the model of the treatment, as 'drug ~ age + sex'.")
    if options.max_weight and not options.estimates_weights:
        raise InputError("--max-weight is for --propensity or --dropout. Give one of them, or leave it out.")
    if options.propensity:
        sides = at_top_level(options.propensity, "~")
        if len(sides) != 2 or not all(sides) or any(len(at_top_level(sides[0], mark)) > 1 for mark in "+:*"):
            raise InputError(f"--propensity {options.propensity!r} must name one treatment, as in 'drug ~ age + sex'.")
    if not options.dropout:
        return
    if len(at_top_level(options.dropout.strip().removeprefix("~"), "~")) > 1:
        raise InputError(f"--dropout {options.dropout!r} must be terms alone, as in 'arm + y'. It has no outcome.")
    if (correlation := getattr(options.model, "correlation", "independence")) != "independence":
        raise InputError(
            f"The weights of --dropout vary within a subject. The {correlation} correlation would mix each response's "
            "weight into the others, and bias the estimate. Use --correlation independence."
        )


def _check_spells(options: Any) -> None:
    if (spells := options.spells) is None:
        if options.interval:
            raise InputError("--interval is for an outcome such as Surv(months, died). Write that, or leave it out.")
        return
    if not options.interval:
        raise InputError("Surv needs --interval, the width of its intervals: as 1, or for durations as 30d.")
    if options.time != spells.stop:
        raise InputError(f"Surv names the time already, as {spells.stop}. Leave out --time {options.time}.")
    if options.curves or options.diagnostics:
        raise InputError(
            f"Surv does not go with {'--curves' if options.curves else '--diagnostics'}. For an effect that changes "
            f"with time, write it as drug * ns({spells.stop}, df=4)."
        )
    model = options.model
    if isinstance(model, GEE) and (model.family != "binomial" or model.link not in ("logit", "cloglog")):
        raise InputError("Surv is for --family binomial, with the logit or cloglog link. Use one of them.")
    if getattr(model, "correlation", "independence") != "independence":
        raise InputError("A subject's intervals have no correlation to use under Surv. Leave out --correlation.")
