import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Event, active_count, get_ident, local
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS before any limit is set)
from simulate import cite, embedding, gaussian
from threadpoolctl import ThreadpoolController, threadpool_limits

import daif_sc as daif
from daif_sc.core.data.matrix import Matrix
from daif_sc.runtime import threads


@pytest.fixture
def many_cores(monkeypatch):
    """No limit but those that a test sets, whatever the machine and the environment."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 8)
    monkeypatch.setattr(numba, "get_num_threads", lambda: 8)


@pytest.mark.parametrize("limit", [1, 3])
def test_threadpoolctl_sets_the_limit(many_cores, limit):
    with threadpool_limits(limit):
        assert threads.thread_limit(ThreadpoolController()) == limit


def test_the_environment_and_numba_set_the_limit(many_cores, monkeypatch):
    with threadpool_limits(4):
        monkeypatch.setenv("OMP_NUM_THREADS", "3")
        assert threads.thread_limit(ThreadpoolController()) == 3
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
        assert threads.thread_limit(ThreadpoolController()) == 2


@pytest.mark.slow
def test_the_number_of_threads_does_not_change_the_result(monkeypatch):
    mdata, results = cite(5000, genes=100), []
    for count in 1, 3:
        monkeypatch.setattr(threads, "thread_limit", lambda _, count=count: count)
        results.append(embedding(mdata))
    np.testing.assert_array_equal(*results)


def test_nested_maps_keep_their_order_and_the_limit(monkeypatch):
    monkeypatch.setattr(threads, "thread_limit", lambda _: 2)
    used = set()

    def inner(item):
        used.add(get_ident())
        return item

    with threads.running():
        found = list(threads.parallel_map(lambda size: list(threads.parallel_map(inner, range(size))), range(30)))
    assert found == [list(range(size)) for size in range(30)] and len(used) <= 2


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_fit_that_fails_in_a_thread_stops_and_changes_nothing(monkeypatch, error):
    monkeypatch.setattr(threads, "thread_limit", lambda _: 2)
    mdata = daif.tl.integrate(gaussian(), copy=True)
    before, model_id, alive = mdata.obsm["X_daif"], mdata.uns["daif"]["model_id"], active_count()

    def fail(*_):
        raise error

    monkeypatch.setattr(Matrix, "tdot", fail)
    with pytest.raises(error):
        daif.tl.integrate(mdata, rank=2)
    assert mdata.obsm["X_daif"] is before and mdata.uns["daif"]["model_id"] == model_id
    assert active_count() <= alive


def test_calls_that_overlap_put_the_limit_back(many_cores):
    first_is_in, second_is_in, first_is_out = Event(), Event(), Event()

    def blas():
        return {own["num_threads"] for own in ThreadpoolController().select(user_api="blas").info()}

    def second():
        first_is_in.wait(30)
        with threads.running():
            second_is_in.set()
            first_is_out.wait(30)
            return threads._current.get().threads

    with threadpool_limits(3), ThreadPoolExecutor(1) as pool:
        other = pool.submit(second)
        with threads.running():
            first_is_in.set()
            second_is_in.wait(30)
            assert blas() == {1}
        first_is_out.set()
        assert (other.result(), blas()) == (3, {3})


def with_library(monkeypatch, get, set_, **about):
    """As if the process had loaded one more BLAS."""
    about |= {"user_api": "blas", "prefix": "libother", "filepath": "libother.so"}
    library = SimpleNamespace(**about, info=lambda **_: about | {"num_threads": get()}, set_num_threads=set_)

    def controller():
        found = ThreadpoolController()
        found.lib_controllers = [*found.lib_controllers, library]
        return found

    monkeypatch.setattr(threads, "ThreadpoolController", controller)


@pytest.mark.parametrize(("api", "layer"), [("mkl", "intel"), ("openblas", "openmp")])
def test_a_limit_that_holds_for_one_thread_reaches_the_workers(many_cores, monkeypatch, api, layer):
    own = local()

    def get(_=None):
        return getattr(own, "limit", 3)

    with_library(monkeypatch, get, lambda limit: setattr(own, "limit", limit), internal_api=api, threading_layer=layer)
    with threadpool_limits(3):
        with threads.running():
            assert {get(), *threads.parallel_map(get, range(20))} == {1}
        assert get() == 3


def test_a_library_without_threads_sets_no_limit(many_cores, monkeypatch):
    with_library(monkeypatch, lambda: 1, lambda _: None, internal_api="openblas", threading_layer="disabled")
    with threadpool_limits(3), threads.running():
        assert threads._current.get().threads == 3


AFTER_A_CLIENT = """
import numpy
from distributed import Client
from threadpoolctl import threadpool_limits

with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
    pass
import sklearn.cluster  # Loads another BLAS and OpenMP, under the limit that the cluster has left behind.
from daif_sc.runtime import threads

for limit in None, 1:
    with threadpool_limits(limit), threads.running():
        print(threads._current.get().threads)
"""


@pytest.mark.slow
def test_a_closed_client_leaves_no_limit_behind():
    pytest.importorskip("distributed")
    if os.cpu_count() < 2:
        pytest.skip("one core")
    free = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    done = subprocess.run([sys.executable, "-c", AFTER_A_CLIENT], env=free, capture_output=True, text=True, check=True)
    unlimited, limited = map(int, done.stdout.split())
    assert unlimited > 1 and limited == 1
