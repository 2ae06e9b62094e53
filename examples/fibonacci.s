// Puts the Fibonacci number of r14, or of 20 if that is 0, in r8. Each call has a frame of stacked registers, and the
// register stack engine spills the oldest frames when the 96 run out. The assembler places the stops and bundles.
//
//     plait asm --run --set r14=25 examples/fibonacci.s

.auto
main:
        alloc   loc0 = ar.pfs, 0, 2, 1, 0
        mov     loc1 = b0
        mov     out0 = r14
        cmp.eq  p6, p0 = r14, r0
 (p6)   mov     out0 = 20
        br.call b0 = fibonacci
        mov     b0 = loc1
        mov     ar.pfs = loc0
        br.ret  b0

fibonacci:
        alloc   loc0 = ar.pfs, 1, 5, 1, 0
        cmp.lt  p6, p0 = in0, 2
 (p6)   mov     r8 = in0
 (p6)   br.ret  b0
        mov     loc1 = b0
        adds    out0 = -1, in0
        br.call b0 = fibonacci
        mov     loc2 = r8
        adds    out0 = -2, in0
        br.call b0 = fibonacci
        add     r8 = r8, loc2
        mov     b0 = loc1
        mov     ar.pfs = loc0
        br.ret  b0
