// Reaches memory, and branches, in each way that a tool must see. With an argument it also gathers, which takes AVX2.
// It has its own stack and initialises every register that it uses, so that all runs have the same state.
    .globl _start
    .type _start, @function
_start:
    mov (%rsp), %r15
    lea stack_top(%rip), %rsp
    mov $158, %eax  // arch_prctl(ARCH_SET_FS)
    mov $0x1002, %edi
    lea table(%rip), %rsi
    syscall
    mov $10, %eax  // mprotect, so that a store can hit a page of code
    lea patched(%rip), %rdi
    mov $4096, %esi
    mov $7, %edx
    syscall
    mov $400, %ebx

turn:
    lea table(%rip), %rbp
    mov %ebx, %r9d
    and $7, %r9d
    mov %rbp, %r10
    mov %rbx, 8(%r10,%r9,8)
    add 16(%rbp), %r12
    addw $3, 2(%rbp)
    movb $0x85, table+5(%rip)
    movzbl 5(%rbp), %eax
    mov %fs:8(,%r9,4), %edx
    lock xadd %edx, 96(%rbp)
    movups (%rbp), %xmm1
    fildl 8(%rbp)
    fstpt 112(%rbp)
    push 8(%rbp)
    pop 104(%rbp)
    nop

    mov %rbp, %rsi
    lea 128(%rbp), %rdi
    lea 1(%r9), %ecx
    rep movsw
    call leaf
    test $15, %bl
    jnz 1f
    call returns_elsewhere
    ud2
1:  call *leaves(%rip)
    lea 2f(%rip), %rax
    jmp *%rax

2:  mov %r9d, %ecx
    jrcxz 4f
3:  cmp $3, %ecx
    loopne 3b
4:  mov $2, %ecx
5:  loop 5b
    test $63, %bl
    jnz 6f
    mov %bl, patched+1(%rip)
6:  call patched

    cmp $1, %r15
    je 7f
    vmovdqu indices(%rip), %ymm2
    vmovdqu mask(%rip), %ymm3
    vpgatherdd %ymm3, 32(%rbp,%ymm2,4), %ymm4
7:  dec %ebx
    jnz turn

    mov $60, %eax  // exit
    xor %edi, %edi
    syscall

leaf:
    xor %rax, %r13
    ret

returns_elsewhere:
    addq $2, (%rsp)
    ret

    .balign 4096
patched:
    mov $0, %al
    ret
    .size _start, . - _start

    .data
leaves:  .quad leaf
indices: .long 0, 3, -2, 7, 1, 9, 4, -8
mask:    .long -1, 0, -1, -1, 0, -1, 0, -1

    .bss
    .balign 16
table: .skip 256
    .skip 256
stack_top:
