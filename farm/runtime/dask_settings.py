"""Where we depart from Dask's defaults, on the schedulers and workers that we start. A cluster file can override it."""

from typing import Any

DASK_SETTINGS: dict[str, Any] = {
    # Tasks wait on the scheduler until a thread is free, so that none is stuck behind a long trial.
    "distributed.scheduler.worker-saturation": 1.0,
    # Results are a few numbers, so none of these frees memory, and a paused worker would stall the run in silence.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.target": False,
    # The profiler calls sys._current_frames, which can deadlock a threaded process on Python 3.11.
    "distributed.worker.profile.enabled": False,
    # At their usual pace, these take 2% of a core in each process.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}
