"""What `fit` returns at a site, and what `combine` returns to the coordinator."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.errors import listing
from ddimm_spark.gmm.distributions import Test
from ddimm_spark.results import describing, legends, tables
from ddimm_spark.results.estimates import Estimates, with_df
from ddimm_spark.runs.plain import plain
from ddimm_spark.runs.run import REJECTS_BELOW
from ddimm_spark.sites.coordinator import Coordinated
from ddimm_spark.sites.files import SiteFile, as_json
from ddimm_spark.sites.shared import options_of_file
from ddimm_spark.views.numbers import count, figure
from ddimm_spark.views.summary import Coefficients, FitTest, Rows, Text, aligned, as_text, facts_section

_SITES_ABREAST = 4
_MANY_ROUNDS = 8


class Aggregates:
    """What a site has written to `path`."""

    def __init__(self, file: SiteFile, path: str, warnings: list[str]) -> None:
        self._file, self.path, self.warnings = file, path, warnings

    def summary(self, exponentiate: bool = False) -> Text:
        file = self._file
        facts = [
            ("Formula", str(file.model.options["formula"])),
            ("Data", f"{count(file.n_observations, 'response')} from {count(file.n_subjects, 'subject')}"),
            ("Round", f"{file.round}"),
        ]
        written = f"Wrote {self.path}. It holds the model, counts and sums. Read it, and send it to the coordinator."
        return as_text([facts_section(facts), written], self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The file's content, and the warnings, which are not in it."""
        return as_json(self._file) | {"warnings": self.warnings}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def __repr__(self) -> str:
        return str(self.summary())


class Sites(Estimates):
    """The estimates of all the sites together, after some round. `path` is where the next round's file is, if it is."""

    def __init__(self, found: Coordinated, level: float, path: str | None) -> None:
        parameters = found.columns.parameters
        self._found, self.path = found, path
        facts = {"Sites": len(found.sites), "Subjects": self.n_subjects, "Responses": self.n_observations}
        legend = legends.of_design(found.columns.design, parameters, options_of_file(found.next.model))
        legend = replace(legend, facts=facts if found.converged else {**facts, "Converged": "NO"})
        names = [parameters.names[at] for at in parameters.listed]
        super().__init__(names, found.estimate.part(parameters.listed), level, legend)

    @property
    def converged(self) -> bool:
        """If not, the sites must answer another round."""
        return self._found.converged

    @property
    def n_subjects(self) -> int:
        return sum(site.file.n_subjects for site in self._found.sites)

    @property
    def n_observations(self) -> int:
        return sum(site.file.n_observations for site in self._found.sites)

    @property
    def fit_test(self) -> Test | None:
        """Whether the sites agree on the coefficients."""
        return self._found.agreement

    @property
    def thresholds(self) -> Estimates | None:
        found = self._found
        return tables.thresholds_of(
            found.columns.parameters, found.next.model.outcome_levels, found.estimate, self._level
        )

    @property
    def warnings(self) -> list[str]:
        if self.converged and len(lacking := self.df.index[self.df.isna()]):
            return [
                f"No standard error can be had for {listing(lacking)}: it rests on a single subject or cluster, or "
                "nearly so. Merge rare levels, and begin the rounds again."
            ]
        if self.converged or self._found.next.round < _MANY_ROUNDS:
            return []
        return [
            f"{self._found.next.round} rounds have not settled. If some level has no event at any site, merge it. If "
            "the link limits the coefficients, as inverse and identity can, use --link log."
        ]

    def sites(self) -> pd.DataFrame:
        """Each site's own estimates, with plain sandwich errors. They are empty where it has none."""
        listed, found = self._found.columns.parameters.listed, []
        for site in self._found.sites:
            estimate, error = (values[listed] for values in site.alone())
            figures = {
                "n_subjects": site.file.n_subjects,
                "name": self._names,
                "estimate": estimate,
                "std_error": error,
            }
            found.append(pd.DataFrame({"site": site.name, **figures}))
        return pd.concat(found, ignore_index=True)

    def summary(self, level: float | None = None, exponentiate: bool = False) -> Text:
        found, shown, options = self._found, level or self._level, self._found.next.model.options
        others = zip(found.next.estimate.others, found.next.estimate.values[len(found.estimate.theta) :], strict=True)
        settings = [f"{name} {options[name]}" for name in ("family", "link", "correlation")]
        used = f"{count(self.n_observations, 'response')} from {count(self.n_subjects, 'subject')}"
        settings += [f"{name} {value:.3g}" for name, value in others if name != "scale"]
        lag = "" if self._lag == 1 else f" at a lag of {self._lag:,.4g} steps"
        facts = [
            ("Formula", str(options["formula"])),
            ("Model", f"gee: {', '.join(settings)}{lag}"),
            ("Data", f"{used} at {count(len(found.sites), 'site')}"),
        ]
        sections = [facts_section(facts), self._verdict()]
        sections.append(aligned(Coefficients(with_df(self, level, exponentiate), None, shown, exponentiate).rows()))
        if (thresholds := self.thresholds) is not None:
            sections.append(
                aligned(Coefficients(with_df(thresholds, level), None, shown, False, "Thresholds", False).rows())
            )
        sections += map(aligned, self._by_site(exponentiate))
        if (test := self.fit_test) is not None:
            verdict = (
                "they differ, and the estimate is their average"
                if test.p_value < REJECTS_BELOW
                else "no sign that they differ"
            )
            sections.append(str(FitTest("Sites", test.statistic, test.df, test.p_value, verdict, advice="")))
        return as_text(sections, self.warnings)

    @property
    def _lag(self) -> float:
        """At which rho is the correlation, in the shortest of the sites' steps of time."""
        return self._found.next.estimate.lag / min(site.file.step for site in self._found.sites)

    def _verdict(self) -> str:
        number, step = self._found.next.round, self._found.step
        if self.converged:
            return (
                f"Converged in round {number}: no estimate moved by over {step:.2g} standard errors. These are final."
            )
        how = f"Send {self.path} to the sites, for their --like." if self.path else "Give --aggregates for its file."
        return f"Another round is needed after round {number}, so these are not final.\n{how}"

    def _by_site(self, exponentiate: bool) -> list[Rows]:
        whole = self.table().assign(site="all", n_subjects=self.n_subjects, name=self._names)
        columns = []
        for name, rows in [("all", whole), *self.sites().groupby("site", sort=False)]:
            with np.errstate(over="ignore"):
                values = np.exp(rows.estimate) if exponentiate else rows.estimate
            pairs = zip(values, rows.std_error * (values if exponentiate else 1), strict=True)
            cells = [
                "" if np.isnan(value) else f"{figure(value, error)} ({figure(error, error)})" for value, error in pairs
            ]
            columns.append([str(name), f"{rows.n_subjects.iloc[0]:,}", *cells])
        names, starts = ["Each site alone", "subjects", *self._names], range(0, len(columns), _SITES_ABREAST)
        return [list(map(list, zip(names, *columns[at : at + _SITES_ABREAST], strict=True))) for at in starts]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        found, test = self._found, self.fit_test
        place = found.next.estimate
        return plain(
            {
                "format": 1,
                "formula": found.next.model.options["formula"],
                "converged": self.converged,
                "round": found.next.round,
                "coefficients": describing.records(self),
                "covariance": self.cov_params().to_numpy(),
                "level": self._level,
                "thresholds": self.thresholds and describing.records(self.thresholds),
                "other_parameters": dict(zip(place.others, place.values[len(found.estimate.theta) :], strict=True)),
                "lag_of_rho": self._lag,
                "fit_test": test and asdict(test),
                "sites": self.sites().to_dict("records"),
                "n_subjects": self.n_subjects,
                "n_observations": self.n_observations,
                "warnings": self.warnings,
            }
        )

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def __repr__(self) -> str:
        return str(self.summary())
