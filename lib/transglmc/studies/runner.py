"""The batch runner, for studies of your own."""

from transglmc.studies._batch.runner import TaskError, run_tasks

__all__ = ["TaskError", "run_tasks"]
