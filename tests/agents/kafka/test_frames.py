import asyncio

from hypothesis import given
from hypothesis import strategies as st

from streamci.kafka.frames import Frames


def received(stream, sizes):
    """The frames, and the room left, when a socket gives at most these sizes in turn."""

    async def receive():
        loop, found, at = asyncio.get_running_loop(), [], 0
        frames = Frames(loop.create_future(), asyncio.StreamReader(), loop=loop)
        frames.on_frame = lambda frame: found.append(bytes(frame))
        while at < len(stream):
            room = frames.get_buffer(-1)
            piece = stream[at : at + min(len(room), sizes[at % len(sizes)])]
            room[: len(piece)], at = piece, at + len(piece)
            frames.buffer_updated(len(piece))
        return found, len(frames.get_buffer(-1))

    return asyncio.run(receive())


@given(
    st.lists(st.tuples(st.binary(max_size=9), st.sampled_from([1, 455, 3000])), max_size=6),
    st.lists(st.sampled_from([1, 3, 4, 700, 10**6]), min_size=1),
)
def test_answers_come_whole_however_the_socket_cuts_them(parts, sizes):
    answers = [text * times for text, times in parts]
    stream = b"".join(len(answer).to_bytes(4) + answer for answer in answers)
    assert received(stream, sizes)[0] == answers


def test_an_answer_in_another_protocol_claims_no_memory():
    found, room = received(b"HTTP/1.1 400 Bad Request\r\n" * 1000, [500])
    assert not found and room < 100_000
