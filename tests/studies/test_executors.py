import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import symobs
from symobs.studies import executors
from symobs.studies.executors import random_stream, run_tasks


def test_results_keep_their_order_on_any_executor():
    def draw(seed, task):
        return random_stream(seed, task).normal()

    here = run_tasks(draw, 7, range(20), workers=1)
    with ThreadPoolExecutor(3) as threads:
        assert run_tasks(draw, 7, range(20), scheduler=threads) == here
    assert len(set(here)) == 20


def test_short_work_stays_in_this_process():
    assert set(symobs.sweep(lambda _: os.getpid(), range(5))) == {os.getpid()}


def test_long_work_moves_to_workers_and_survives_the_death_of_one(tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_SECONDS_WORTH_WORKERS", -1)
    monkeypatch.setattr(executors, "_cores", lambda: 2)
    mark, parent = tmp_path / "died", os.getpid()

    def square(case):
        if case == 5 and os.getpid() != parent and not mark.exists():
            mark.touch()
            os._exit(1)
        return case**2

    assert symobs.sweep(square, range(9)) == [case**2 for case in range(9)]
    assert mark.exists()


def test_a_sweep_inside_a_task_starts_no_further_workers(monkeypatch):
    monkeypatch.setattr(executors, "_SECONDS_WORTH_WORKERS", -1)
    monkeypatch.setattr(executors, "_cores", lambda: 2)

    def inner(count):
        return set(symobs.sweep(lambda _: os.getpid(), range(count)))

    with ThreadPoolExecutor(1) as threads:
        assert symobs.sweep(inner, [6], scheduler=threads) == [{os.getpid()}]


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import symobs\n"
        "print('once')\n"
        "model = symobs.load('chemostat')\n"
        "print(symobs.sweep(lambda name: model.variant(name).name, 'ab', workers=2))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert done.stdout.splitlines() == ["once", "['a', 'b']"]


def test_a_task_s_error_reaches_the_caller():
    with ThreadPoolExecutor(1) as threads, pytest.raises(symobs.InputError, match="nowhere"):
        symobs.sweep(symobs.load, ["nowhere"], scheduler=threads)


def test_work_that_cannot_be_sent_is_explained():
    lock = threading.Lock()
    with pytest.raises(symobs.InputError, match="workers=1"):
        symobs.sweep(lambda _: lock.locked(), [1, 2], workers=2)


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"workers": 1.5}, {"workers": 2, "scheduler": "x"}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(symobs.InputError, match="workers"):
        symobs.sweep(abs, [1], **options)
