"""What `--scheduler` takes."""

import socket
import threading

import pytest

from cosim.errors import InputError
from cosim.workflows.sweeping import cluster
from tests.support import optional

distributed = optional("distributed")


def connect(scheduler):
    return list(cluster.run_all({}, scheduler, None, print))


def test_dasks_scheduler_file_names_the_scheduler(tmp_path):
    path = tmp_path / "the scheduler.json"
    with distributed.LocalCluster(
        n_workers=0,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"scheduler_file": str(path), "dashboard": False},
    ) as local:
        assert cluster._address(str(path)) == local.scheduler_address
        assert connect(path) == []


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "holds no scheduler's address"),
        ("[1]", "holds no scheduler's address"),
        ('{"address": 5}', "holds no scheduler's address"),
        ('{"address": "tcp://127.0.0.1"}', "lacks a host or a port"),
        (None, "not a file that can be read"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, words):
    path = tmp_path / "scheduler.json"
    if text is not None:
        path.write_text(text)
    with pytest.raises(InputError, match=f"scheduler.json: .*{words}"):
        connect(str(path))


@pytest.mark.parametrize("protocol", ["tcp", "tls", "http", "ws"])
def test_a_port_that_is_not_a_schedulers_gets_a_message(monkeypatch, protocol):
    def answer(listener):
        while True:
            try:
                with listener.accept()[0] as connection:
                    connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            except OSError:
                return

    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer, args=(listener,), daemon=True).start()
        with pytest.raises(InputError, match="no Dask scheduler answers there"):
            connect(f"{protocol}://127.0.0.1:{listener.getsockname()[1]}")
