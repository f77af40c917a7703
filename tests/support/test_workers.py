import os

from corrcal.support.workers import Failure, run_tasks


def test_a_task_that_always_kills_its_worker_fails_alone():
    def work(context, task):
        return os._exit(1) if task == 2 else context * task

    results = dict(run_tasks(work, 10, {str(task): task for task in range(4)}, workers=2))
    assert isinstance(results.pop("2"), Failure)
    assert results == {"0": 0, "1": 10, "3": 30}
