import multiprocessing
import os
import signal
import threading
from concurrent.futures import Future, ProcessPoolExecutor

import numpy as np
import pytest
from support import model

import epidsl

VALUES = {"beta": np.linspace(-0.01, 0.6, 700)}


@pytest.fixture(scope="module")
def homeless(tmp_path_factory):
    """A model whose files are gone."""
    folder = tmp_path_factory.mktemp("model")
    (folder / "people.csv").write_text("town,people\na,1000\nb,50\n")
    (folder / "towns.epi").write_text(
        'time 0 to 99\nindex town = read("people.csv")\n'
        'param N[town] = read("people.csv", "people")\nparam beta = 0.3 between 0 and 1\n'
        "compartment S[town], I[town]\ninit S[i] = N[i], I = 1\n"
        "S[i] -> I[i] @ beta * S[i] * I[i] / N[i]\nI[i] -> @ I[i] / 9\n"
    )
    m = epidsl.load(folder / "towns.epi")
    for path in folder.iterdir():
        path.unlink()
    return m


def assert_same(run, here):
    assert np.array_equal(run["I"], here["I"], equal_nan=True)
    assert np.array_equal(run.ok, here.ok) and run.stats == here.stats


class Losing:
    """Loses the parts whose turns are given."""

    def __init__(self, turns):
        self.turns, self.count = turns, 0

    def submit(self, function, *arguments):
        future, self.count = Future(), self.count + 1
        if self.count in self.turns:
            future.set_exception(OSError("the worker is gone"))
        else:
            future.set_result(function(*arguments))
        return future


def test_a_lost_part_is_sent_again_but_not_for_ever(homeless):
    assert_same(homeless.sweep(VALUES, executor=Losing({2, 30})), homeless.sweep(VALUES))
    with pytest.raises(OSError, match="the worker is gone"):
        homeless.sweep(VALUES, executor=Losing(range(10**6)))


def test_a_process_with_an_empty_cache(homeless, tmp_path, monkeypatch):
    here = homeless.sweep(VALUES)
    assert here.ok.any() and not here.ok.all()
    monkeypatch.setenv("EPIDSL_CACHE_DIR", str(tmp_path))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(homeless.sweep(VALUES, executor=pool), here)
    assert any(tmp_path.iterdir())


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_dask_with_a_worker_stopped_in_mid_sweep(homeless):
    dask, distributed = map(pytest.importorskip, ("dask", "distributed"))
    here, random = homeless.sweep(VALUES), homeless.simulate_stochastic(runs=9, seed=1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),  # the wait for a dead worker
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor, sent = client.get_executor(), []
        victim = min(client.run(os.getpid).values())
        assert (
            homeless.simulate_stochastic(runs=9, seed=1, executor=executor)["I"] == random["I"]
        ).all()

        class Stopping:
            """Ends a worker without notice, once one part is back and others are on their way."""

            def submit(self, *arguments):
                sent.append(executor.submit(*arguments))
                if len(sent) == 40:
                    sent[0].result(120)
                    os.kill(victim, signal.SIGKILL)
                return sent[-1]

        assert_same(homeless.sweep(VALUES, executor=Stopping()), here)
        assert len(sent) > 40


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("event", ["", "at 1: X = 1"], ids=["lanes", "alone"])
def test_ctrl_c_stops_the_threads(event):
    m = model(
        f"param w = 1\ncompartment X, Y\ninit X = 3, Y = 2\nX' = w*(2 - Y)\nY' = w*(X - 2)\n{event}"
    )
    m.sweep({"w": [1]}, [0, 2])
    before = set(threading.enumerate())
    timer = threading.Timer(0.2, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        m.sweep({"w": np.ones(10**6)}, [0, 1e9 if event else 2000])
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()
