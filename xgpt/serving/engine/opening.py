"""Chooses between this machine and a Ray cluster. Ray is imported only for the latter."""

from xgpt.core.settings import Settings
from xgpt.serving.deployment.local import Deployment


def open_deployment(settings: Settings, *, weights: bool) -> Deployment:
    if settings.ray is None:
        return Deployment(settings, weights=weights)
    from xgpt.serving.ray.deployment import RayDeployment

    return RayDeployment(settings, weights=weights)
