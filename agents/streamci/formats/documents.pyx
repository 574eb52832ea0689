"""The JSON documents of one message: its own, and those that its strings hold.

A path goes on into such a string, and through the objects of one member in which Avro's JSON
encoding wraps a union's value and MongoDB's Extended JSON a typed one.
"""

cimport cython
from libc.string cimport memchr

from streamci.block.json cimport member, parse
from streamci.block.yyjson cimport *

cdef frozenset WRAPPERS = frozenset(
    b"int long float double string boolean array map $oid $date $numberInt $numberLong "
    b"$numberDouble $numberDecimal".split()
)


cdef struct Opened:
    Value* string
    Value* root


cpdef bint is_wrapper(bytes name):
    """Whether a member of this name, alone in its object, only tells the type of its value."""
    if name in WRAPPERS:
        return True
    if not memchr(<const char*>name, b".", len(name)):
        return False
    # Avro names a record or an enum in full, as in com.shop.Address.
    return name.rpartition(b".")[2][:1].isupper() and name.translate(None, b"._").isalnum()


@cython.final
cdef class Documents:
    def __cinit__(self):
        self.memories, self.opened = [], Column(sizeof(Opened))

    cdef Value* parse(self, Span text, Value* string) except? NULL:
        """The text's root, or NULL if it is not JSON. It lasts until `opened` is cut back."""
        if self.opened.count == len(self.memories):
            self.memories.append(Column(1))
        cdef Column memory = <Column>self.memories[self.opened.count]
        cdef Value* root = parse(text, text.size, memory, BIG_NUMBERS_AS_TEXT)
        (<Opened*>self.opened.add(1))[0] = Opened(string, root)
        return root

    cdef Value* inside(self, Value* value) except? NULL:
        """The object or the list that a string holds, or else the value itself."""
        cdef Opened* known = <Opened*>self.opened.data
        cdef Py_ssize_t i
        if value == NULL or not is_text(value) or not length_of(value):
            return value
        if text_of(value)[0] not in b"{[ \n":
            return value
        for i in range(self.opened.count):
            if known[i].string == value:
                return known[i].root if is_object(known[i].root) or is_list(known[i].root) else value
        self.parse(Span(text_of(value), length_of(value)), value)
        return self.inside(value)

    cdef Value* unwrapped(self, Value* value) except? NULL:
        cdef Value* name
        cdef Value* number
        while is_object(value) and length_of(value) == 1:
            name = value + 1
            if not is_wrapper(text_of(name)[: length_of(name)]):
                break
            value = name + 1
            if is_text(value) and length_of(name) > 7 and text_of(name)[0] == b"$":
                number = self.parse(Span(text_of(value), length_of(value)), NULL)
                return number if number else value
        return value

    cdef Value* content(self, Value* value) except? NULL:
        """What a value comes to, without any wrapper or string around it."""
        return self.inside(self.unwrapped(value))

    cdef Value* follow(self, Value* value, Span step) except? NULL:
        """Take one step of a path, by name or else by index. Any step from a null gives null."""
        cdef Value* found = NULL
        if is_null(value):
            return value
        if step.start != NULL and is_object(value):
            found = member(value, step.start, step.size)
        elif step.start == NULL and is_list(value):
            return entry_of(value, step.size + length_of(value) * (step.size < 0))
        if found != NULL or value == NULL:
            return found
        found = self.content(value)
        return NULL if found == value else self.follow(found, step)
