"""The committed records in a fetch's bytes: Kafka's record batches, as its protocol guide has them."""

from collections import namedtuple

from aiokafka.record.legacy_records import LegacyRecordBatch
from google_crc32c import value as crc32c

from streamci.block.messages import UNREAD
from streamci.kafka.compression import TooLarge, decompress
from streamci.kafka.damage import Damage

cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

from streamci.block.records cimport Record, Records, Span, sized, skip, varint


# Where a batch's fields start.
cdef enum:
    LENGTH = 8
    COUNTED = 12  # the length is of what follows
    MAGIC = 16
    CRC = 17
    ATTRIBUTES = 21
    LAST_DELTA = 23
    FIRST_TIME = 27
    LAST_TIME = 35
    PRODUCER = 43
    COUNT = 57
    RECORDS = 61

# The demo's broker, librdkafka's mock, ends each transaction with a marker that has no CRC. It is
# known by its attributes, and by a last offset and two times of zero.
cdef bytes MOCK_MARKER = b"\x00\x30" + bytes(20)

# Of the attributes.
cdef enum:
    CODEC = 7
    BROKERS_TIME = 8
    TRANSACTIONAL = 16
    CONTROL = 32

cdef bytes ABORT = b"\0\0"  # in a control record's key, after its version

Batches = namedtuple("Batches", "records end damage used")


def read_batches(const unsigned char[::1] data, int64_t start, aborted, Py_ssize_t budget=1 << 60):
    """The records from offset `start` on, the offset after them, any damage there, and how many
    of the bytes they came from.

    `aborted` has the producer and the first offset of each aborted transaction. It stops once the
    records take `budget` bytes, within a batch if that one alone would take more.
    """
    cdef Reader reader = Reader(start, aborted, budget)
    cdef Py_ssize_t at = 0, size, whole
    while len(data) - at >= COUNTED and reader.taken < budget:
        size = COUNTED + <int>integer(<const char*>&data[at + LENGTH], 4)
        if size > len(data) - at:  # A fetch may end within a batch.
            break
        whole = reader.records.entries.count
        try:
            reader.read(<const char*>&data[at], size)
        except Exception as error:  # Each codec has errors of its own.
            reader.records.entries.count = whole
            damage = Damage(str(error) or type(error).__name__, reader.has_right_crc)
            return Batches(reader.records, reader.position, damage, at)
        at += size
    damage = Damage("it is cut short") if len(data) and not at else None
    return Batches(reader.records, reader.position, damage, at)


def is_cut_short(const unsigned char[::1] data):
    """Whether the bytes end within their first batch."""
    if len(data) < COUNTED:
        return True
    return len(data) < COUNTED + <int>integer(<const char*>&data[LENGTH], 4)


@cython.final
cdef class Reader:
    cdef Records records
    cdef int64_t position
    cdef Py_ssize_t budget, taken
    cdef list aborts     # These are still to come, with the next one last.
    cdef set aborting    # The open transactions of these producers will be aborted.
    cdef bint has_right_crc

    def __cinit__(self, int64_t start, aborted, Py_ssize_t budget):
        self.position, self.budget, self.records, self.aborting = start, budget, Records(), set()
        self.aborts = sorted([(first, producer) for producer, first in aborted], reverse=True)

    cdef int read(self, const char* batch, Py_ssize_t size) except -1:
        self.has_right_crc = False
        if size > MAGIC and batch[MAGIC] in (0, 1):
            return self.read_legacy(batch[:size])
        if size < RECORDS or batch[MAGIC] != 2:
            raise ValueError("its header is impossible")
        cdef bytes checked = batch[ATTRIBUTES:size]
        cdef uint64_t crc = integer(batch + CRC, 4)
        if crc32c(checked) != crc and (crc or not checked.startswith(MOCK_MARKER)):
            raise ValueError("it fails its CRC")
        self.has_right_crc = True
        cdef uint64_t first = integer(batch, 8)
        cdef int attributes = integer(batch + ATTRIBUTES, 2)
        cdef int64_t producer = integer(batch + PRODUCER, 8)
        cdef Reader marker
        while self.aborts and self.aborts[len(self.aborts) - 1][0] <= first:
            self.aborting.add(self.aborts.pop()[1])
        if attributes & CONTROL:
            marker = Reader(0, (), 1 << 20)
            marker.unpack(batch, checked)
            for _, key, _ in marker.records:  # Compaction can leave a marker empty.
                if key and key[2:4] == ABORT:
                    self.aborting.discard(producer)
        elif not (attributes & TRANSACTIONAL and producer in self.aborting):
            if not self.unpack(batch, checked):
                return 0
        # Compaction may have removed the last records, so the header tells where the batch ends.
        self.position = max(self.position, <int64_t>(first + integer(batch + LAST_DELTA, 4) + 1))

    cdef bint unpack(self, const char* batch, bytes checked) except -1:
        """Whether all its records were taken. `checked` is its copy, from the attributes on."""
        cdef Span rest = Span(<const char*>checked, len(checked)), fields
        cdef int compression = integer(batch + ATTRIBUTES, 2) & CODEC
        cdef bint has_one_time = integer(batch + ATTRIBUTES, 2) & BROKERS_TIME
        cdef uint64_t first = integer(batch, 8)
        cdef uint64_t time = integer(batch + (LAST_TIME if has_one_time else FIRST_TIME), 8)
        cdef uint32_t left = integer(batch + COUNT, 4)
        cdef const unsigned char[::1] plain
        cdef Py_ssize_t before = self.records.entries.count, size = 0
        cdef Record record
        skip(&rest, RECORDS - ATTRIBUTES)
        if compression:
            try:
                plain = decompress(compression, memoryview(checked)[RECORDS - ATTRIBUTES :])
            except TooLarge:
                return self.stand_in(first, left, integer(batch + LAST_TIME, 8))
            rest = Span(<const char*>&plain[0], len(plain))
        cdef const char* wanted = rest.start
        while left and size < self.budget:
            fields, left = sized(&rest), left - 1
            skip(&fields, 1)  # This byte has the attributes.
            record.timestamp = time + varint(&fields) * (not has_one_time)
            record.offset = first + varint(&fields)
            record.key = sized(&fields)
            record.value = sized(&fields)
            record.header_bytes, record.partition = fields.size, 0
            if record.offset >= self.position:
                (<Record*>self.records.entries.add(1))[0] = record
                size = rest.start - wanted + (self.records.entries.count - before) * sizeof(Record)
            elif not size:
                wanted = rest.start
        if rest.size and not left:
            raise ValueError("it has bytes after its last record")
        if compression or left or wanted != <const char*>checked + RECORDS - ATTRIBUTES:
            self.records.adopt(Span(wanted, rest.start - wanted), before)
        else:
            self.records.buffers.append(checked)
        self.taken += size
        if left:
            self.position = record.offset + 1
        return not left

    cdef bint stand_in(self, int64_t first, int64_t count, int64_t time) except -1:
        """Give each record of a batch that is too large a value that will be refused as such."""
        cdef int64_t end = min(first + count, max(first, self.position) + 10_000)
        for offset in range(max(first, self.position), end):
            self.records.append(offset, time, UNREAD, UNREAD)
        self.position, self.taken = max(end, self.position), self.budget
        return end == first + count

    cdef int read_legacy(self, bytes message) except -1:
        """What was written before Kafka 0.11 is still served as it was."""
        cdef int64_t position = self.position
        batch = LegacyRecordBatch(message, message[MAGIC])
        if not batch.validate_crc():
            raise ValueError("it fails its CRC")
        self.has_right_crc = True
        if compression := message[MAGIC + 1] & CODEC:  # aiokafka would take any size.
            key_at = MAGIC + 2 + 8 * message[MAGIC]
            key_size = max(0, int.from_bytes(message[key_at : key_at + 4], signed=True))
            decompress(compression, memoryview(message)[key_at + key_size + 8 :])
        for record in batch:
            if record.offset >= position:
                self.records.append(record.offset, record.timestamp or -1, record.key, record.value)
                self.taken += len(record.value or b"") + sizeof(Record)
                position = record.offset + 1
        self.position = position


cdef inline uint64_t integer(const char* start, int size) noexcept:
    cdef uint64_t value = 0
    for byte in (<const unsigned char*>start)[:size]:
        value = value << 8 | byte
    return value
