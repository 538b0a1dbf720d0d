"""From the lake's tests to what estimators learn from and are scored on: parts, days and roles."""

from socpipe.pipeline.campaign.campaign import Campaign
from socpipe.pipeline.campaign.parts import Part, roles_given_to

__all__ = ["Campaign", "Part", "roles_given_to"]
