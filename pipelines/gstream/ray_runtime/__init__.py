"""Getting a Ray to run on: the caller's, a cluster's, or a private one. Imports Ray only when used."""

from gstream.ray_runtime.session import ray_session

__all__ = ["ray_session"]
