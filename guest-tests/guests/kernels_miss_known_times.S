// Functions whose misses and mispredictions can be worked out on paper. Each has data of its own, which nothing else touches.
#define FUNCTION(name) .balign 64; .type name, @function; name:
#define END(name) ret; .size name, . - name
// Makes `passes` over `count` places that are `stride` bytes apart.
#define SWEEP(name, passes, count, stride, ...)                                \
    FUNCTION(name) mov $passes, %edx;                                          \
    1: mov $name##_data, %esi; mov $count, %ecx;                               \
    2: __VA_ARGS__; add $stride, %rsi; dec %ecx; jnz 2b; dec %edx; jnz 1b; END(name); \
    .bss; .balign 4096; name##_data: .skip count * stride; .text

    .globl _start
FUNCTION(_start)
    mov $stack, %esp
    call fits
    call overflows
    call fills_a_set
    call overflows_a_set
    call writes
    call changes
    call straddles
    call copies
    call long_code
    call alternates
    call one_target
    call two_targets
    mov $60, %eax  // exit
    xor %edi, %edi
    syscall
    .size _start, . - _start

SWEEP(fits, 10, 2048, 8, mov (%rsi), %rax)
SWEEP(overflows, 10, 1024, 64, mov (%rsi), %rax)
SWEEP(fills_a_set, 100, 8, 4096, mov 64(%rsi), %rax)
SWEEP(overflows_a_set, 100, 9, 4096, mov 64(%rsi), %rax)
SWEEP(writes, 2, 100, 64, mov %rax, (%rsi))
SWEEP(changes, 2, 100, 64, add %rax, (%rsi))
SWEEP(straddles, 1, 50, 128, add 60(%rsi), %rax; add 64(%rsi), %rax)

FUNCTION(copies)
    mov $original, %esi
    mov $original + 4096, %edi
    mov $640, %ecx
    rep movsb
END(copies)

// It fills 66 lines, of which the loop has the last 65.
FUNCTION(long_code)
    mov $10, %ecx
    .balign 64
1:  .fill 4096, 1, 0x90
    dec %ecx
    jnz 1b
END(long_code)

FUNCTION(alternates)
    mov $1000, %ecx
1:  test $1, %cl
    jz 2f
    nop
2:  dec %ecx
    jnz 1b
END(alternates)

#define JUMPS(name, other) \
    FUNCTION(name) mov $1000, %ecx; mov $2f, %eax; mov $other, %edx; \
    1: xchg %rax, %rdx; jmp *%rax; 2: nop; 3: dec %ecx; jnz 1b; END(name)
JUMPS(one_target, 2f)
JUMPS(two_targets, 3f)

// Valgrind reads no symbols from a program without data.
    .data
    .byte 0

    .bss
    .balign 4096
original: .skip 8192
    .skip 4096
stack:
