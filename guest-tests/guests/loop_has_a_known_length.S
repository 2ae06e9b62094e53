// Runs 1 + 10000 * (4 + 2) + 4 + 3 instructions, if a repeated one counts once.
    .globl _start
    .type _start, @function
_start:
    mov $10000, %ebx
turn:
    add %rbx, %rax
    call leaf
    dec %ebx
    jnz turn

    lea -512(%rsp), %rdi
    mov $256, %ecx
    rep stosb
    nop

    mov $60, %eax  // exit
    xor %edi, %edi
    syscall
    .size _start, . - _start

    .type leaf, @function
leaf:
    xor %rax, %rdx
    ret
    .size leaf, . - leaf
