import os

import pytest

from corrcal import InputError
from corrcal.support.tasks import Failure
from corrcal.support.workers import run_tasks
from helpers.cluster import cluster


def test_a_task_that_always_kills_its_worker_fails_alone():
    def work(context, task):
        return os._exit(1) if task == 2 else context * task

    results = dict(run_tasks(work, 10, {str(task): task for task in range(4)}, workers=2))
    assert isinstance(results.pop("2"), Failure)
    assert results == {"0": 0, "1": 10, "3": 30}


def test_a_worker_with_another_version_is_refused(tmp_path):
    (tmp_path / "corrcal").mkdir()
    (tmp_path / "corrcal" / "__init__.py").write_text('__version__ = "0.0.7"\n')
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(tmp_path))
        with (
            cluster(tmp_path, n_workers=1) as (address, _),
            pytest.raises(InputError, match=r"has CorrCal version 0\.0\.7"),
        ):
            list(run_tasks(max, 1, {"one": 2}, scheduler=address))
