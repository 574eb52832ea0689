# The library's source is compiled into each module that uses it, so that its calls are inlined.
from libc.stdint cimport int64_t, uint32_t, uint64_t


cdef extern from "yyjson.c" nogil:
    """
    #undef likely
    #undef unlikely
    """
    ctypedef struct Value "yyjson_val":
        pass
    ctypedef struct Document "yyjson_doc":
        Value* root
    ctypedef struct Allocator "yyjson_alc":
        pass

    const uint32_t BIG_NUMBERS_AS_TEXT "YYJSON_READ_BIGNUM_AS_RAW"

    size_t yyjson_read_max_memory_usage(size_t size, uint32_t flags)
    bint yyjson_alc_pool_init(Allocator* allocator, void* memory, size_t size)
    Document* yyjson_read_opts(char* text, size_t size, uint32_t flags, Allocator*, void* error)
    char* yyjson_val_write(const Value* value, uint32_t flags, size_t* size)

    # These take NULL, for a value that is absent.
    bint is_object "yyjson_is_obj"(Value*)
    bint is_list "yyjson_is_arr"(Value*)
    bint is_null "yyjson_is_null"(Value*)

    bint is_real "unsafe_yyjson_is_real"(Value*)
    bint is_natural "unsafe_yyjson_is_uint"(Value*)
    bint is_negative "unsafe_yyjson_is_sint"(Value*)
    bint is_boolean "unsafe_yyjson_is_bool"(Value*)
    bint is_text "unsafe_yyjson_is_str"(Value*)
    bint is_raw "unsafe_yyjson_is_raw"(Value*)
    bint is_container "unsafe_yyjson_is_ctn"(Value*)
    double number_of "unsafe_yyjson_get_num"(Value*)
    bint truth_of "unsafe_yyjson_get_bool"(Value*)
    const char* text_of "unsafe_yyjson_get_str"(Value*)
    Py_ssize_t length_of "(Py_ssize_t)unsafe_yyjson_get_len"(Value*)
    # A document's values lie in order: a container, then its entries, each name before its value.
    Value* after "unsafe_yyjson_get_next"(Value*)
    Value* entry_of "yyjson_arr_get"(Value*, size_t index)

    # These are for writing values that came from another format.
    ctypedef struct Contents "yyjson_val":
        int64_t integer "uni.i64"
        size_t extent "uni.ofs"  # These are the bytes from a container to the value after it.
    void set_null "unsafe_yyjson_set_null"(Value*)
    void set_boolean "unsafe_yyjson_set_bool"(Value*, bint)
    void set_integer "unsafe_yyjson_set_sint"(Value*, int64_t)
    void set_natural "unsafe_yyjson_set_uint"(Value*, uint64_t)
    void set_real "unsafe_yyjson_set_real"(Value*, double)
    void set_text "unsafe_yyjson_set_strn"(Value*, const char*, size_t size)
    void set_list "unsafe_yyjson_set_arr"(Value*, size_t length)
    void set_object "unsafe_yyjson_set_obj"(Value*, size_t length)
    unsigned char* write_float "write_f32_raw"(unsigned char* text, uint64_t as_double, uint32_t)
    const char* yyjson_read_number(const char* text, Value*, uint32_t, Allocator*, void* error)
