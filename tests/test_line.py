"""The direct connection between the driver and an actor, over loopback."""

import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ccray._backends.actors import batches, line


@pytest.fixture
def listening():
    invitation, accept = line.listen("127.0.0.1")
    with ThreadPoolExecutor() as threads:
        yield invitation, threads.submit(accept), threads


def test_messages_arrive_whole_and_the_port_then_closes(listening):
    invitation, accepted, threads = listening
    driver, actor = line.dial(invitation), accepted.result()
    for size in (0, 1, 5_000_000):
        message, received = np.random.default_rng(size).bytes(size), threads.submit(actor.receive)
        driver.send(message)
        assert received.result() == message
    assert line.dial(invitation) is None
    actor.close()
    with pytest.raises(line.Broken):
        driver.receive()
    driver.close()


def test_a_caller_without_the_secret_learns_nothing_and_the_driver_still_gets_in(listening):
    invitation, accepted, _ = listening
    with socket.create_connection(invitation[:2]) as stranger:
        stranger.sendall(bytes(32))
        assert stranger.recv(32) == b""
    line.dial(invitation).close()
    accepted.result().close()


def test_the_driver_refuses_a_listener_without_the_secret(listening):
    invitation, accepted, _ = listening
    assert line.dial(invitation._replace(actors_secret=bytes(32))) is None
    accepted.result().close()


@pytest.mark.parametrize("share", [0, 0.01, 0.9])
def test_packed_points_keep_every_bit(share):
    rng = np.random.default_rng(0)
    points = np.where(rng.random((40, 300)) < share, rng.choice([-0.0, 1.5, 1e-310], (40, 300)), 0.0)
    assert batches.unpack_points(batches.pack_points(points)).tobytes() == points.tobytes()
