"""The one way in which independent, seeded tasks are run side by side, saved and resumed."""

from ionchan.base.job import Workers
from ionchan.base.parallel.checkpoint import Checkpoint
from ionchan.base.parallel.tasks import Task, collect, run_tasks

__all__ = ["Checkpoint", "Task", "Workers", "collect", "run_tasks"]
