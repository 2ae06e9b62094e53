// Calls a function for each form of repeated string instruction, 30 times. Each runs 6 instructions.
#define FUNCTION(name) .type name, @function; name:
#define END(name) ret; .size name, . - name
// The destination is zeros, but for a 1 at offset 40.
#define STRING(name, count, value, ...) \
    FUNCTION(name) mov $source, %esi; mov $destination, %edi; mov $count, %ecx; mov $value, %eax; __VA_ARGS__; END(name)

    .globl _start
FUNCTION(_start)
    mov $30, %ebx
turn:
    call copy_bytes
    call copy_words
    call copy_nothing
    call copy_narrowly
    call load
    call fill
    std
    call fill_backwards
    cld
    movb $1, destination + 40
    call compare_to_the_end
    call compare_to_a_difference
    call compare_to_a_match
    call scan_to_the_end
    call scan_to_a_match
    call scan_to_a_last_match
    call scan_to_a_difference
    dec %ebx
    jnz turn
    mov $60, %eax  // exit
    xor %edi, %edi
    syscall
    .size _start, . - _start

STRING(copy_bytes, 1000, 0, rep movsb)
STRING(copy_words, 100, 0, rep movsq)
STRING(copy_nothing, 0, 0, rep movsb)
STRING(copy_narrowly, 50, 0, addr32 rep movsw)
STRING(load, 7, 0, rep lodsb)
STRING(fill, 200, 0, rep stosl)
STRING(fill_backwards, 90, 0, rep stosb)
STRING(compare_to_the_end, 33, 0, repe cmpsb)
STRING(compare_to_a_difference, 999, 0, repe cmpsb)
STRING(compare_to_a_match, 999, 0, repne cmpsb)
STRING(scan_to_the_end, 500, 2, repne scasb)
STRING(scan_to_a_match, 999, 1, repne scasb)
STRING(scan_to_a_last_match, 41, 1, repne scasb)
STRING(scan_to_a_difference, 99, 0, repe scasq)

// Valgrind reads no symbols from a program without data.
    .data
    .byte 0

    .bss
    .balign 4096
source: .skip 4096
destination: .skip 4096
