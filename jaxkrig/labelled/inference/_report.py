"""The summary of a model, and its forms in a terminal and in a notebook."""

import dataclasses
import html
import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..results import STATISTICS

TASK_NAMES = {"predict": "at new sites", "fill": "in gaps", "forecast": "one step ahead"}

_WIDTH = 88  # of a paragraph in a terminal


def _no_estimates() -> pd.DataFrame:
    return pd.DataFrame(columns=pd.Index(STATISTICS), dtype=float)


def _no_numbers() -> pd.Series:
    return pd.Series(dtype=float)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ModelSummary:
    """What a model fitted and how sure it is, from `Model.summary`. It prints as a report.

    The tables have `estimate`, `std_error`, `lower` and `upper`, by name. With several variables
    their index starts with the variable, which is "all" for what they share. A table that a
    method does not have is empty.

    Attributes:
        title: The method and the variables.
        methods: A paragraph that describes the fitted model, for a paper.
        level: The probability of the intervals.
        scale: The function of each variable that the tables refer to, such as "log(zinc)".
        coefficients: The intercept, each covariate's slope and each class's effect. The class that
            the others are compared with is 0. So is a term that the data cannot estimate, whose
            standard error is infinite.
        spread: The standard deviation among a panel's sites of each slope that varies by site.
        covariance: The covariance's parameters. Where the data say little, `determined` is False,
            the standard error is infinite, and the interval holds every possible value.
        parameters: Ranks, tuning values and shares of variance.
        log_likelihood: The unrestricted log likelihood, or None if the model has none.
        aic: Akaike's criterion, or None likewise.
        scores: The root mean squared errors at values that the fit withheld, by task.
        notes: What a reader of the tables must know.
    """

    title: str
    methods: str
    level: float
    scale: tuple[str, ...]
    coefficients: pd.DataFrame = dataclasses.field(default_factory=_no_estimates)
    spread: pd.DataFrame = dataclasses.field(default_factory=_no_estimates)
    covariance: pd.DataFrame = dataclasses.field(default_factory=_no_estimates)
    parameters: pd.Series = dataclasses.field(default_factory=_no_numbers)
    log_likelihood: float | None = None
    aic: float | None = None
    scores: pd.Series = dataclasses.field(default_factory=_no_numbers)
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        blocks = [self.title]
        for heading, body in self._sections():
            if isinstance(body, str):
                text = "\n".join(textwrap.fill(x, _WIDTH) for x in body.splitlines())
            else:
                text = body.to_string(header=body.shape[1] > 1, index_names=False)
            lines = (f"  {line}".rstrip() for line in text.splitlines())
            blocks.append("\n".join([heading, *lines]))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        blocks = [f"<strong>{html.escape(self.title)}</strong>"]
        for heading, body in self._sections():
            blocks.append(f"<p><strong>{html.escape(heading)}</strong></p>")
            if isinstance(body, str):
                blocks += [f"<p>{html.escape(line)}</p>" for line in body.splitlines()]
            else:
                blocks.append(body.to_html(header=body.shape[1] > 1, index_names=False, border=0))
        return f"<div>{''.join(blocks)}</div>"

    def _sections(self) -> Iterator[tuple[str, pd.DataFrame | str]]:
        """Each heading that has something under it, with its table of text or its lines."""
        scale, level = ", ".join(self.scale), f"{100 * self.level:g}% intervals"
        tables = {
            f"Coefficients for {scale}, with {level}": self.coefficients,
            "Standard deviation of the slopes among sites": self.spread,
            f"Covariance of {scale}, with {level}": self.covariance,
        }
        yield from ((heading, _as_text(x)) for heading, x in tables.items() if len(x))
        lists = {"Parameters": self.parameters, "Withheld RMSE": self.scores}
        yield from ((heading, x.map(number).to_frame()) for heading, x in lists.items() if len(x))
        if self.log_likelihood is not None:
            yield "Fit", f"log likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}"
        if self.notes:
            yield "Notes", "\n".join(self.notes)
        yield "Methods", self.methods


def number(x: float) -> str:
    """A number to four significant digits, without an exponent up to a million."""
    return f"{x:.0f}" if 1000 <= abs(x) < 1e6 else f"{x + 0.0:.4g}"


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """The table's numbers as text, with a remark where they are not an ordinary estimate."""
    text, error = table.loc[:, list(STATISTICS)].map(number), np.asarray(table["std_error"])
    text.loc[(error == 0) | np.isinf(error), list(STATISTICS[1:])] = ""
    text.loc[np.isinf(error) & (table["estimate"] == 0), "estimate"] = ""
    remarks = np.where(error == 0, "fixed", np.where(np.isinf(error), "not determined", ""))
    return text.assign(**{" ": remarks}) if any(remarks) else text
