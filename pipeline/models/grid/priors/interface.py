"""What the other parts need of a prior."""

from dataclasses import dataclass
from typing import Protocol

from pipeline.models.grid.distribution import Distribution
from pipeline.models.grid.likelihoods.interface import Evidence
from pipeline.models.grid.region import Region


class Prior(Protocol):
    @property
    def known(self) -> Distribution | None:
        """The distribution of means, if it does not depend on the experiment's readings."""

    def distribution(self, evidence: Evidence, region: Region) -> Distribution:
        """That of items like these, split into those in the region and the rest."""


@dataclass(frozen=True, eq=False)
class GivenPrior:
    known: Distribution

    def distribution(self, evidence: Evidence, region: Region) -> Distribution:
        return self.known if region.boundaries == self.known.boundaries else self.known.by(region)
