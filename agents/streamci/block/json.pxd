# What the readers of observations and of events both do with a document.
from libc.stdint cimport uint32_t
from libc.stdlib cimport free

from streamci.block.column cimport Column
from streamci.block.records cimport Span
from streamci.block.texts cimport Texts, same
from streamci.block.yyjson cimport *


cdef inline Value* parse(
    Span text, Py_ssize_t limit, Column memory, uint32_t flags
) except? NULL nogil:
    """The text's root, or NULL if it is unreadable. Values last until `memory` is used again."""
    cdef Allocator pool
    if not 0 < text.size <= limit:
        return NULL
    memory.count = 0
    memory.add(yyjson_read_max_memory_usage(text.size, 0))
    yyjson_alc_pool_init(&pool, memory.data, memory.count)
    cdef Document* document = yyjson_read_opts(<char*>text.start, text.size, flags, &pool, NULL)
    return document.root if document and fits_depth(document.root, 1024) else NULL


cdef inline bint is_named(Value* key, const char* name, Py_ssize_t size) noexcept nogil:
    return length_of(key) == size and same(text_of(key), name, size)


cdef inline Value* member(Value* parent, const char* name, Py_ssize_t size) noexcept nogil:
    """The value of the object's last member of that name, or NULL."""
    cdef Value* found = NULL
    cdef Value* key = parent + 1
    for _ in range(length_of(parent)):
        if is_named(key, name, size):
            found = key + 1
        key = after(key + 1)
    return found


cdef inline int as_json(Value* value, Texts texts) except -1 nogil:
    cdef size_t size = 0
    cdef char* text = yyjson_val_write(value, 0, &size)
    if text == NULL:
        raise MemoryError
    cdef int code = texts.code(text, size)
    free(text)
    return code


cdef inline bint fits_depth(Value* value, int depth) noexcept nogil:
    cdef Value* end = after(value)
    if end - value <= depth or not is_container(value):
        return True
    if depth == 0:
        return False
    value += 1
    while value < end and fits_depth(value, depth - 1):
        value = after(value)
    return value == end
