"""Opens each kind of stored file, and returns all that xgpt has read from it."""

from xgpt.core.schedule import Schedule
from xgpt.core.settings import Settings
from xgpt.files.config import read_config
from xgpt.files.stored import parse_stored, read_stored, read_toml_or_json
from xgpt.planning.costs.network import NetworkProfile
from xgpt.planning.costs.profile import Profile
from xgpt.planning.costs.sheet import read_cluster
from xgpt.planning.workloads.distributions import Distributions

READERS = {
    "schedule": lambda path: read_stored(Schedule, path),
    "profile": lambda path: read_stored(Profile, path),
    "network": lambda path: read_stored(NetworkProfile, path),
    "settings": lambda path: Settings.parse(read_config(path)),
    "sheet": lambda path: read_cluster(str(path)),
    "distribution": lambda path: parse_stored(Distributions, read_toml_or_json(path), path, "distribution file"),
}


def stored_files(folder):
    return sorted(path for kind in READERS for path in folder.glob(f"{kind}*"))


def contents(path):
    """The first word of a file's name is its kind. Paths come back relative to the file's folder."""
    opened = READERS[path.stem.partition("-")[0]](path)
    return opened.model_dump_json().replace(f"{path.parent}/", "")
