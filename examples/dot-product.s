// A dot product, pipelined so that an iteration starts in every cycle. The loads are stage 0, the multiplication, which
// takes four cycles, is stage 1, and the addition is stage 5. Rotation carries each value from stage to stage, and the
// stage predicates fill and drain the pipeline. The result is in r8.
//
//     plait asm --run examples/dot-product.s

.data
left:   data8 1, 2, 3, 4, 5, 6, 7, 8
right:  data8 8, 7, 6, 5, 4, 3, 2, 1

.text
main:
        alloc   r2 = ar.pfs, 0, 16, 0, 16
        .rotr   x[2], y[2], product[5]
        .rotp   stage[6]
        movl    r14 = left
        movl    r15 = right
        mov     r8 = 0
        mov     ar.lc = 7               // one less than the number of elements
        mov     ar.ec = 6               // the number of stages
        mov     pr.rot = 1<<16 ;;
kernel:
{ .mmf
 (stage[0]) ld8      x[0] = [r14], 8
 (stage[0]) ld8      y[0] = [r15], 8
 (stage[1]) imul.64  product[0] = x[1], y[1]
}
{ .mib
 (stage[5]) add      r8 = r8, product[4]
            nop.i    0
            br.ctop  kernel ;;
}
