"""Work side by side: who does it, what comes back, and what is left behind."""

import contextlib
import inspect
import os
import subprocess
import sys
import textwrap
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import psutil
import pytest

import emstats as em
from emstats.engine import parallel
from emstats.engine.parallel import parallel_map
from emstats.errors import silenced, warn
from emstats.families.location_scale import Gaussian
from emstats.selection.table import Cell, side_by_side
from tests.cases import all_cases
from tests.samples import two_lines

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals or fork")
PRELUDE = """
import multiprocessing, os, signal, sys, threading, time, warnings
from pathlib import Path
from emstats.engine import parallel
from emstats.engine.parallel import parallel_map
folder = Path(sys.argv[1])
"""


def wait_for(condition):
    """The deadline only keeps a failure from hanging."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def with_a_worker(task, items, folder, n_jobs=2):
    """`parallel_map`, with the caller held at its first item until a worker has begun one."""
    caller, flag = os.getpid(), folder / f"begun-{time.monotonic_ns()}"

    def held(item):
        if os.getpid() != caller:
            flag.touch()
        deadline = time.monotonic() + 60
        while not flag.exists():
            assert time.monotonic() < deadline, "No worker came."
            time.sleep(0.01)
        return task(item)

    return parallel_map(held, items, n_jobs, False, "")


@contextlib.contextmanager
def script(folder, code):
    """A running script that has no `__main__` guard."""
    (folder / "script.py").write_text(PRELUDE + inspect.getsource(with_a_worker) + textwrap.dedent(code))
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2]), "TMPDIR": str(folder)}
    command = [sys.executable, folder / "script.py", folder]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def output_of(folder, code):
    with script(folder, code) as process:
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 0
    return output.strip()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def one_core():
    """In place of the limit in conftest.py: here the package must set its own."""


@pytest.fixture
def workers_do_all(monkeypatch):
    """Real fits are too short to reach a worker, so the caller is kept from the queue."""
    reports = []

    class Job(parallel._Job):
        def results(self, n_jobs, progress):
            self.is_shared, self.deadline = n_jobs != 1, time.monotonic() + 60
            return super().results(n_jobs, progress)

        def _proves_long(self):
            return True

        def _take(self, most):
            assert not reports and time.monotonic() < self.deadline
            is_caller = threading.current_thread() is threading.main_thread()
            return [] if is_caller and self.is_shared else super()._take(most)

    monkeypatch.setattr(parallel, "_report", reports.append)
    monkeypatch.setattr(parallel, "_Job", Job)


def test_results_are_in_order_and_workers_are_used_again(tmp_path):
    parallel._idle.clear()
    first, second = (with_a_worker(lambda i: (i, os.getpid()), range(50), tmp_path) for _ in range(2))
    assert [i for i, _ in first] == list(range(50))
    pids = {pid for _, pid in first}
    assert len(pids) == 2 and os.getpid() in pids
    assert {pid for _, pid in second} == pids


@pytest.mark.parametrize("case", all_cases()[::12], ids=lambda case: case.name)
def test_a_worker_gives_the_same_bits(case, workers_do_all):
    model = case.build(case.simulate(np.random.default_rng(0)))

    def params(is_wanted):
        with silenced():
            return is_wanted and np.asarray(case.fit(model).params).tobytes()

    assert parallel_map(params, [True, False], 2, False, "")[0] == params(True)


# The larger data are mapped from a file.
@pytest.mark.parametrize(("kind", "rows"), [("regression", 50_000), ("multivariate", 200)])
def test_the_bootstrap_gives_the_same_bits_in_workers(kind, rows, workers_do_all):
    frame = two_lines(rows)
    lines = em.MixtureRegression.from_formula("y ~ x + g", frame, membership="z")
    model = lines if kind == "regression" else em.GaussianMixture(frame[["y", "x", "z"]])
    serial, spread = (
        model.fit(n_starts=2, cov_type="bootstrap", cov_kwds={"reps": 3}, n_jobs=jobs).bse for jobs in (1, 2)
    )
    pd.testing.assert_series_equal(serial, spread, check_exact=True)


def test_a_selection_gives_the_same_bits_in_workers(workers_do_all):
    model = em.GaussianMixture(em.datasets.load("iris").select_dtypes("number"))
    serial, spread = (
        em.select_components(model, 3, covariance=["EEE", "VEV"], n_starts=2, n_jobs=jobs) for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(serial.table, spread.table, check_exact=True)
    pd.testing.assert_series_equal(serial.best.bse, spread.best.bse, check_exact=True)


def test_a_selection_with_a_family_of_ones_own_runs_in_workers(workers_do_all):
    class Mine(Gaussian):
        pass

    model = em.MixtureRegression.from_formula("y ~ x", two_lines(), family=Mine())
    serial, spread = (em.select_components(model, 3, n_starts=2, n_jobs=jobs).table for jobs in (1, 2))
    pd.testing.assert_frame_equal(serial, spread, check_exact=True)


def test_large_data_is_pickled_once_and_shared(tmp_path):
    class Data:
        values, times = np.arange(2e5), 0

        def __reduce__(self):
            Data.times += 1
            return np.asarray, (self.values,)

    def is_mapped(_):
        base = data
        while (inner := getattr(base, "base", getattr(base, "obj", None))) is not None:
            base = inner
        return type(base).__name__ == "mmap" and data[-1] == 199_999

    data = Data()
    assert any(with_a_worker(is_mapped, range(40), tmp_path))
    assert Data.times == 1


def test_a_task_starts_no_workers_of_its_own(tmp_path):
    def helpers(_):
        before = threading.active_count()
        return max(parallel_map(lambda _: threading.active_count(), range(2), 2, False, "")) - before

    assert max(with_a_worker(helpers, range(2), tmp_path)) <= 0


def test_a_worker_follows_the_callers_filters_and_float_errors(tmp_path):
    def task(_):
        try:
            warnings.warn("mine", FutureWarning, stacklevel=1)
        except FutureWarning:
            return os.getpid(), np.geterr()["divide"]

    with warnings.catch_warnings(), np.errstate(divide="raise"):
        warnings.simplefilter("error", FutureWarning)
        here, there = with_a_worker(task, range(2), tmp_path)
    assert here[0] != there[0] and there[1] == "raise"


# These two end the pool, so they follow the tests that share it.
def test_the_items_of_a_worker_that_dies_are_done_by_the_caller(tmp_path):
    caller = os.getpid()
    assert with_a_worker(lambda i: i if os.getpid() == caller else os._exit(1), range(30), tmp_path) == [
        *range(30)
    ]
    assert len(set(with_a_worker(lambda _: os.getpid(), range(2), tmp_path))) == 2


def test_an_error_in_a_workers_item_is_raised_as_itself(tmp_path):
    def task(item):
        if item:
            raise em.FitError("second")

    with pytest.raises(em.FitError, match="second"):
        with_a_worker(task, range(2), tmp_path)


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    """What a fresh interpreter prints, by label. One serves several tests, as each takes seconds to start."""
    code = """
    import threadpoolctl
    from emstats.errors import warn

    # The clock moves only in the first item, as if it imported, so the job is short on any machine.
    def brief(item):
        time.sleep(0.02)
        now[0] += 0.9 * (item == 0)
        time.sleep(0.02)

    clock, time.monotonic, now = time.monotonic, lambda: now[0], [0.0]
    for n_jobs in (None, 2):
        parallel_map(brief, range(3), n_jobs, False, "")
    time.monotonic = clock
    print("short", "joblib" in sys.modules, len(multiprocessing.active_children()))

    def threads(item):
        import scipy.linalg
        return max(p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas")

    print("blas", parallel_map(threads, range(2), 1, False, "")[1], *with_a_worker(threads, range(2), folder))

    class Mine:
        def label(self):
            return LABEL

    LABEL = "before"
    pids = with_a_worker(lambda _: Mine().label() and os.getpid(), range(2), folder)
    returned = with_a_worker(lambda _: Mine(), range(2), folder)[1]
    LABEL = "after"
    print("class", len(set(pids)), type(returned) is Mine, returned.label())

    import scipy.special
    seen, before = [], list(warnings.filters)
    warnings.showwarning = lambda message, category, filename, *rest: seen.append(Path(filename).name)
    for _ in range(3):
        warn("ConvergenceWarning", "again")
    print("warning", warnings.filters == before, *seen)
    """
    lines = output_of(tmp_path_factory.mktemp("session"), code).splitlines()
    return dict(line.split(maxsplit=1) for line in lines)


def test_a_short_job_starts_no_process_and_does_not_import_joblib(session):
    assert session["short"] == "False 0"


def test_each_task_has_one_blas_thread_even_if_scipy_loads_late(session):
    assert session["blas"] == "1 1 1"


def test_a_class_of_the_script_works_in_a_worker_and_is_left_as_it_was(session):
    assert session["class"] == "2 True after"


def test_a_warning_leaves_the_filters_alone_and_is_given_each_time(session):
    assert session["warning"] == "True" + " script.py" * 3


def test_a_task_that_does_not_pickle_is_done_by_the_caller(caplog):
    lock = threading.Lock()
    with caplog.at_level("INFO", "emstats"):
        assert parallel_map(lambda _: lock and os.getpid(), range(3), 2, False, "") == [os.getpid()] * 3
    assert "cannot pickle" in caplog.text


def test_the_callers_joblib_configuration_is_followed():
    def thread(_):
        return threading.get_ident()

    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert threading.get_ident() not in parallel_map(thread, range(4), None, False, "")
        assert set(parallel_map(thread, range(4), 1, False, "")) == {threading.get_ident()}
    with joblib.parallel_config(backend="multiprocessing"):
        assert parallel_map(abs, [-1, -2], 2, False, "") == [1, 2]


def test_one_configured_job_or_a_joblib_worker_means_no_workers(monkeypatch):
    monkeypatch.setattr(parallel, "_pickled", None)

    def threads():
        inner = parallel_map(lambda _: threading.get_ident(), range(4), None, False, "")
        return {threading.get_ident(), *inner}

    for config in ({"n_jobs": 1}, {"backend": "sequential"}):
        with joblib.parallel_config(**config):
            assert len(threads()) == 1
    assert [len(seen) for seen in joblib.Parallel(2, "threading")([joblib.delayed(threads)()])] == [1]


@posix_only
def test_a_caller_that_is_a_child_process_finishes_and_exits(tmp_path):
    code = """
    parallel._IDLE_SECONDS = 1000

    def in_daemon():
        print(*parallel_map(lambda _: threading.active_count(), range(2), 2, False, ""))

    def in_child():
        print(len(set(with_a_worker(lambda _: os.getpid(), range(2), folder))))
        print(len(multiprocessing.active_children()))

    for work in (in_daemon, in_child):
        child = multiprocessing.get_context("fork").Process(target=work, daemon=work is in_daemon)
        child.start()
        child.join()
    """
    assert output_of(tmp_path, code).split() == ["1", "1", "2", "0"]


ENDLESS = """
    caller = os.getpid()

    def endless(_):
        if os.getpid() != caller:
            (folder / "new").write_text(str(os.getpid()))
            (folder / "new").rename(folder / "worker")
        time.sleep(1000)
"""


@contextlib.contextmanager
def busy_worker(folder):
    wait_for((folder / "worker").exists)
    worker = psutil.Process(int((folder / "worker").read_text()))
    try:
        yield worker
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            worker.kill()


@posix_only
def test_workers_and_their_file_do_not_outlive_a_killed_caller(tmp_path):
    code = ENDLESS + "    parallel_map(endless, range(2), 2, False, '')"
    with script(tmp_path, code) as caller, busy_worker(tmp_path) as worker:
        assert list(tmp_path.glob("emstats-*"))
        caller.kill()
        wait_for(lambda: has_ended(worker) and not list(tmp_path.glob("emstats-*")))


@posix_only
def test_an_interrupt_ends_the_workers_and_spares_other_children(tmp_path):
    code = """
    import joblib
    signal.signal(signal.SIGINT, signal.default_int_handler)
    joblib.Parallel(2)([joblib.delayed(abs)(1)])
    others = set()

    def task(item):
        if os.getpid() == caller:
            while not (folder / "worker").exists():
                time.sleep(0.01)
            multiprocessing.get_context("fork").Process(target=time.sleep, args=(100,), daemon=True).start()
            worker = int((folder / "worker").read_text())
            others.update(child.pid for child in multiprocessing.active_children() if child.pid != worker)
            os.kill(caller, signal.SIGINT)
        endless(item)

    try:
        parallel_map(task, range(2), 2, False, "")
    except KeyboardInterrupt:
        left = {child.pid for child in multiprocessing.active_children()}
        print(len(left), left == others, list(folder.glob("emstats-*")))
    """
    assert output_of(tmp_path, ENDLESS + code) == "3 True []"


def test_overlapping_selections_silence_only_themselves():
    models = {Cell(1, None): em.MixtureRegression(two_lines().y)}
    inside, leave = ([threading.Event(), threading.Event()] for _ in range(2))

    def select(which):
        def fit(cell):
            warn("ConvergenceWarning", "of a candidate")
            inside[which].set()
            leave[which].wait(60)
            raise em.FitError

        side_by_side(models, [list(models)], fit, 1, False)

    with pytest.warns(Warning) as caught, ThreadPoolExecutor(2) as pool:
        before, selections = list(warnings.filters), []
        for which in range(2):
            selections.append(pool.submit(select, which))
            inside[which].wait(60)
        warn("ConvergenceWarning", "of the caller")
        for which in range(2):
            leave[which].set()
            selections[which].result()
        assert warnings.filters == before
    assert [str(warning.message) for warning in caught] == ["of the caller"]
