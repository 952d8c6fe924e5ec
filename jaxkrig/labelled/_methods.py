"""The methods that `fit` offers, and what each one reads and is given."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from .. import functional, hybrid, kernel, latent, multivariate, spectral
from ._curve_model import CurveModel
from ._lattice_model import LatticeModel
from ._panel_model import PanelModel
from ._survey_model import SurveyModel

# Arguments of the families that this layer supplies itself.
_SUPPLIED = {"key", "covariates", "metric", "options"}


class Method(NamedTuple):
    """A family, as this layer drives it."""

    model: Any  # the class whose `of` fits it
    fit: Callable[..., Any]
    variables: str  # "one"; "named" takes several if they are named or a Dataset's; or "all"
    variant: tuple[str, Callable[..., Any]] | None = None  # an option that calls another function

    def check_options(self, options: dict[str, Any]) -> None:
        """Refuse an option that the family does not have."""
        switch, other = self.variant or (None, self.fit)
        parameters = list(
            inspect.signature(other if options.get(switch or "") else self.fit).parameters.values()
        )
        if parameters[-1].kind == inspect.Parameter.VAR_KEYWORD:
            parameters += inspect.signature(self.fit).parameters.values()
        names = {p.name for p in parameters if p.kind == p.KEYWORD_ONLY} | (
            {switch} if switch else set()
        )
        allowed = sorted(names - _SUPPLIED)
        if unknown := sorted(set(options) - set(allowed)):
            raise ValueError(
                f"This method has no option {unknown[0]!r}. Its options are {allowed}."
            )


METHODS = {
    "hybrid": Method(PanelModel, hybrid.fit, "named"),
    "latent": Method(PanelModel, latent.fit, "one", ("tune", latent.tune)),
    "multivariate": Method(PanelModel, multivariate.fit, "all"),
    "functional": Method(CurveModel, functional.fit, "one"),
    "kernel": Method(SurveyModel, kernel.fit, "one", ("optimal", kernel.fit_optimal)),
    "spectral": Method(LatticeModel, spectral.fit, "all"),
}
