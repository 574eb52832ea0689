import asyncio
import resource
import socket
from contextlib import closing

import pytest
import uvloop
from hypothesis import given
from hypothesis import strategies as st

from streamci.kafka.frames import Frames


def received(stream, sizes):
    """The frames when a socket gives at most these sizes in turn."""

    async def receive():
        loop, found, at = asyncio.get_running_loop(), [], 0
        frames = Frames(loop.create_future(), asyncio.StreamReader(), loop=loop)
        frames.on_frame = lambda frame: found.append(bytes(frame))
        while at < len(stream):
            room = frames.get_buffer(-1)
            piece = stream[at : at + min(len(room), sizes[at % len(sizes)])]
            room[: len(piece)], at = piece, at + len(piece)
            frames.buffer_updated(len(piece))
        return found

    return asyncio.run(receive())


@given(
    st.lists(st.tuples(st.binary(max_size=9), st.sampled_from([1, 455, 3000])), max_size=6),
    st.lists(st.sampled_from([1, 3, 4, 700, 10**6]), min_size=1),
)
def test_answers_come_whole_however_the_socket_cuts_them(parts, sizes):
    answers = [text * times for text, times in parts]
    stream = b"".join(len(answer).to_bytes(4) + answer for answer in answers)
    assert received(stream, sizes) == answers


def test_an_answer_in_another_protocol_claims_no_memory():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    assert not received(b"HTTP/1.1 400 Bad Request\r\n" * 1000, [500])
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 100_000  # It is in KiB.


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_each_event_loop_fills_our_buffers(run):
    async def receive():
        loop, found = asyncio.get_running_loop(), asyncio.Queue()
        frames = Frames(loop.create_future(), asyncio.StreamReader(), loop=loop)
        frames.on_frame = found.put_nowait
        ours, theirs = socket.socketpair()
        with theirs, closing((await loop.create_connection(lambda: frames, sock=ours))[0]):
            theirs.sendall(b"\0\0\0\2ok")
            return await asyncio.wait_for(found.get(), 10)

    assert run(receive()) == b"ok"
