import os
import time
from concurrent.futures import BrokenExecutor

import psutil
import pytest

from bayes_gest.workflows.pool import LocalPool


def test_a_task_that_kills_its_worker_harms_no_other(tmp_path):
    def die_once():
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return "second try"

    with LocalPool(2) as pool:
        always, once = pool.submit(os._exit, 1), pool.submit(die_once)
        others = [pool.submit(abs, -number) for number in range(5)]
        assert [future.result() for future in others] == [0, 1, 2, 3, 4]
        assert once.result() == "second try"
        with pytest.raises(BrokenExecutor):
            always.result()


def test_leaving_the_pool_ends_the_work_in_hand():
    with LocalPool(1) as pool:
        worker = pool.submit(os.getpid).result()
        running, queued = pool.submit(time.sleep, 600), pool.submit(time.sleep, 600)
    assert running.done()
    assert queued.cancelled()
    assert not psutil.pid_exists(worker)
