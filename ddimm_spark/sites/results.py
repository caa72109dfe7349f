"""What `fit` returns at a site, and what `combine` returns to the coordinator."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ddimm_spark.declare import several
from ddimm_spark.errors import check_known, listing
from ddimm_spark.gmm.distributions import Test, t_quantile
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.plan.doubts import twins_among
from ddimm_spark.results import legends, tables
from ddimm_spark.results.estimates import Estimates
from ddimm_spark.runs.plain import plain
from ddimm_spark.runs.run import REJECTS_BELOW
from ddimm_spark.sites.files import RoundFile, SiteFile, SiteLoss, as_json
from ddimm_spark.sites.shared import Columns, options_of_file
from ddimm_spark.views.numbers import count, figure
from ddimm_spark.views.summary import FitTest, Rows, Text, aligned, as_text, facts_section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_SITES_ABREAST = 4
_MANY_ROUNDS = 8
_SHOWN_OPTIONS = ("offset", "weights", "cluster", "subset")


class Aggregates:
    """What a site has written to `path`."""

    def __init__(self, file: SiteFile, path: str, warnings: list[str]) -> None:
        self._file, self.path, self.warnings = file, path, warnings

    def summary(self, exponentiate: bool = False) -> Text:
        file = self._file
        facts = [
            ("Formula", str(file.model.options["formula"])),
            ("Data", f"{count(file.n_observations, 'response')} from {count(file.n_subjects, 'subject')}"),
            *_dropped([("", loss) for loss in file.dropped or ()]),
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


def _dropped(losses: Sequence[tuple[str, SiteLoss]]) -> Iterator[tuple[str, str]]:
    """Give the summary's lines on what was dropped. Each loss comes with a prefix that names its site."""

    def counted(loss: SiteLoss) -> str:
        if loss.subjects is None:  # the responses are hidden too, however many they are
            return "some responses, a few subjects"
        responses = "a few responses" if loss.responses is None else count(loss.responses, "response")
        return f"{responses}, {count(loss.subjects, 'subject')}"

    lines = [f"{site}{counted(loss)}: {loss.reason}" for site, loss in losses]
    for at, line in enumerate(lines or ["none"]):
        yield "" if at else "Dropped", line


class Sites(Estimates):
    """The estimates of all the sites together, after some round. `path` is where that round's file is, if it is."""

    def __init__(self, ended: RoundFile, path: str | None) -> None:
        assert ended.result is not None
        self._round = ended
        self._result = result = ended.result
        self.path = path
        design, self._parameters = Columns.of(ended.model)
        most_df = np.nan_to_num(np.array(result.most_df, dtype=float), nan=np.inf)
        theta = ended.estimate.values[: len(most_df)]
        self._whole = Inference(theta, result.sandwich, most_df, stated_df=np.inf if result.is_normal else None)
        facts = {"Sites": len(result.sites), "Subjects": self.n_subjects, "Responses": self.n_observations}
        legend = legends.of_design(design, self._parameters, options_of_file(ended.model))
        legend = replace(legend, facts=facts if result.converged else {**facts, "Converged": "NO"})
        listed = self._parameters.listed
        super().__init__([self._parameters.names[at] for at in listed], self._whole.part(listed), result.level, legend)

    @property
    def converged(self) -> bool:
        """Whether these estimates are final. If not, the sites must answer another round."""
        return self._result.converged

    @property
    def n_subjects(self) -> int:
        return sum(site.n_subjects for site in self._result.sites)

    @property
    def n_observations(self) -> int:
        return sum(site.n_observations for site in self._result.sites)

    @property
    def dropped(self) -> pd.DataFrame:
        """What each site left out. A count is missing where it would be of only a few subjects."""
        rows = [{"site": site.name, **asdict(loss)} for site in self._result.sites for loss in site.dropped]
        table = pd.DataFrame(rows, columns=["site", "reason", "responses", "subjects"])
        return table.astype({"responses": "Int64", "subjects": "Int64"})

    @property
    def fit_test(self) -> Test | None:
        """Whether the sites agree on the coefficients."""
        if self._result.agreement is None:
            return None
        statistic, df, p_value = np.array(self._result.agreement, dtype=float).tolist()
        return Test(statistic, int(df), p_value)

    @property
    def thresholds(self) -> Estimates | None:
        return tables.thresholds_of(self._parameters, self._round.model.outcome_levels, self._whole, self._level)

    @property
    def warnings(self) -> list[str]:
        twins = {name: twins_among(levels) for name, levels in self._round.model.levels.items()}
        warnings = [
            f"{name} holds both {pair[0]!r} and {pair[1]!r}, which differ only in case or outer spaces. They count as "
            "two levels: have the sites write them alike if they are one, and begin the rounds again."
            for name, pair in twins.items()
            if pair is not None
        ]
        if self.converged and len(lacking := self.df.index[self.df.isna()]):
            warnings.append(
                f"No standard error can be had for {listing(lacking)}: it rests on a single subject or cluster, or "
                "nearly so. Merge rare levels, and begin the rounds again."
            )
        if not self.converged and self._round.round >= _MANY_ROUNDS:
            warnings.append(
                f"{self._round.round} rounds have not settled. If some level has no event at any site, merge it. If "
                "the link limits the coefficients, as inverse and identity can, use --link log."
            )
        return warnings

    def sites(self) -> pd.DataFrame:
        """Each site's own estimates, with plain sandwich errors. They are empty where it has none."""
        rows = [
            (site.name, site.n_subjects, name, site.estimates[at], site.errors[at])
            for site in self._result.sites
            for name, at in zip(self._names, self._parameters.listed, strict=True)
        ]
        table = pd.DataFrame(rows, columns=["site", "n_subjects", "name", "estimate", "std_error"])
        return table.astype({"estimate": float, "std_error": float})

    def plot_sites(self, coefficients: str | Sequence[str] | None = None, *, ax: Any = None) -> Figure:
        """A forest plot of each site's own estimates against those of all, with a panel for each coefficient."""
        of_terms = [name for name in self._names if name != "Intercept"] or self._names
        names = of_terms[:_MOST_PANELS] if coefficients is None else list(several(coefficients))
        check_known(names, self._names, "There is no coefficient {name}.")
        table = self.sites().set_index("site")
        table["ci_high"] = table.estimate + t_quantile((1 + self._level) / 2, np.inf) * table.std_error
        by_site = {name: table[table.name == name] for name in names}
        plots = import_module("ddimm_spark.views.plots")
        return plots.forest(by_site, self.table(), "all sites", None, self._level, "coefficient", ax, unit="site")

    def summary(self, level: float | None = None, exponentiate: bool = False) -> Text:
        options, lag = self._round.model.options, self._result.lag
        settings = [f"{name} {options[name]}" for name in ("family", "link", "correlation")]
        settings += [f"{name} {value:.3g}" for name, value in self._others.items() if name != "scale"]
        used = f"{count(self.n_observations, 'response')} from {count(self.n_subjects, 'subject')}"
        facts = [
            ("Formula", str(options["formula"])),
            ("Model", f"gee: {', '.join(settings)}" + ("" if lag == 1 else f" at a lag of {lag:,.4g} steps")),
            *((name.capitalize(), str(options[name])) for name in _SHOWN_OPTIONS if options.get(name)),
            ("Data", f"{used} at {count(len(self._result.sites), 'site')}"),
            *_dropped([(f"at {site.name}, ", loss) for site in self._result.sites for loss in site.dropped]),
        ]
        sections = [facts_section(facts), self._verdict(), *self._tables(level, exponentiate)]
        sections += map(aligned, self._by_site(exponentiate))
        if (test := self.fit_test) is not None:
            differ = test.p_value < REJECTS_BELOW
            verdict = "they differ, and the estimate is their average" if differ else "no sign that they differ"
            sections.append(str(FitTest("Sites", test.statistic, test.df, test.p_value, verdict, advice="")))
        return as_text(sections, self.warnings)

    @property
    def _others(self) -> dict[str, float]:
        """The parameters that are no coefficients."""
        place = self._round.estimate
        return dict(zip(place.others, place.values[len(self._whole.theta) :], strict=True))

    def _verdict(self) -> str:
        number = self._round.round
        step = self._result.step or 0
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
        names = ["Each site alone", "subjects", *self._names]
        starts = range(0, len(columns), _SITES_ABREAST)
        return [list(map(list, zip(names, *columns[at : at + _SITES_ABREAST], strict=True))) for at in starts]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        test = self.fit_test
        return super().to_dict() | plain(
            {
                "converged": self.converged,
                "round": self._round.round,
                "other_parameters": self._others,
                "lag_of_rho": self._result.lag,
                "fit_test": test and asdict(test),
                "sites": self.sites().to_dict("records"),
                "dropped": [
                    {"site": site.name, **asdict(loss)} for site in self._result.sites for loss in site.dropped
                ],
                "n_subjects": self.n_subjects,
                "n_observations": self.n_observations,
            }
        )

    def __repr__(self) -> str:
        return str(self.summary())
