"""Chooses between this machine and a Ray cluster. Ray is imported only for the latter."""

from xgpt.core.settings import Settings
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.executor.fork_server import fork_server


def open_deployment(settings: Settings, *, weights: bool) -> Deployment:
    """Returns the deployment that the settings name. Without `weights`, only the model's config is needed."""
    if settings.ray is None:
        deployment = Deployment(settings, weights=weights)
        if weights:
            # The fork server imports torch while this process reads the tokenizer and searches for a schedule.
            fork_server()
            _ = deployment.vocabulary
        return deployment
    from xgpt.serving.ray.deployment import RayDeployment

    return RayDeployment(settings, weights=weights)
