"""Chooses between this machine and a Ray cluster. Ray is imported only for the latter."""

from xgpt.core.settings import Settings
from xgpt.serving.deployment.local import Deployment


def open_deployment(settings: Settings, *, weights: bool) -> Deployment:
    """Returns the deployment that the settings name. Without `weights`, only the model's config is needed."""
    if settings.ray is None:
        return Deployment(settings, weights=weights)
    from xgpt.serving.ray.deployment import RayDeployment

    return RayDeployment(settings, weights=weights)
