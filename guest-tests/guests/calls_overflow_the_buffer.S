// Passes between functions far more often than a profiler's buffer has room for, with no return in between, and takes
// the carry flag through every call and jump.
#define TIMES 30000
#define FUNCTION(name) .type name, @function; name:
#define END(name) .size name, . - name

    .globl _start
FUNCTION(_start)
    xor %edi, %edi
    mov $TIMES, %ebx
    stc
    call descend
    adc $0, %rdi

    mov $TIMES, %ebx
    lea serve(%rip), %r8
    stc
    call serve

    sub $3 * TIMES + 1, %rdi
    setnz %dil
    mov $60, %eax  // exit
    syscall
END(_start)

// Adds the carry on the way down and on the way up.
FUNCTION(descend)
    adc $0, %rdi
    stc
    dec %ebx
    jz 1f
    call descend
1:  adc $0, %rdi
    stc
    ret
END(descend)

// These four go round by a jump, a branch, no jump at all, and an indirect jump.
FUNCTION(serve)
    adc $0, %rdi
    stc
    jmp volley
END(serve)

FUNCTION(volley)
    dec %ebx
    jnz lob
    ret
END(volley)

FUNCTION(lob)
    nop
END(lob)

FUNCTION(smash)
    jmp *%r8
END(smash)
