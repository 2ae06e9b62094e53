//! The fused multiply-adds, which differ only in their lanes, their signs and the order of their operands.

use plait_frontend::ir::VectorOp::{self, *};

use super::float_lanes::FloatLanes;
use crate::float::{F32, F64, Float, Fpu};
use crate::lanes::{Inputs, Value};

#[derive(Clone, Copy)]
struct Signs {
    negates_product: bool,
    /// In the even lanes, and in the odd ones.
    subtracts: [bool; 2],
}

const ADD: Signs = Signs { negates_product: false, subtracts: [false; 2] };
const SUBTRACT: Signs = Signs { subtracts: [true; 2], ..ADD };
const NEGATE_AND_ADD: Signs = Signs { negates_product: true, ..ADD };
const NEGATE_AND_SUBTRACT: Signs = Signs { negates_product: true, ..SUBTRACT };
const SUBTRACT_EVEN: Signs = Signs { subtracts: [true, false], ..ADD };
const SUBTRACT_ODD: Signs = Signs { subtracts: [false, true], ..ADD };

pub fn evaluate(operation: VectorOp, inputs: &Inputs, fpu: &mut Fpu) -> Option<Value> {
    let Inputs { a, b, c, .. } = inputs;
    // The two factors, and then the addend.
    let (order_132, order_213, order_231) = ([a, c, b], [b, a, c], [b, c, a]);
    let v = FloatLanes { inputs, fpu };
    macro_rules! table {
        ($($signs:ident, $order:ident: $ps:ident $pd:ident $($ss:ident $sd:ident)?;)*) => {
            match operation {
                $(
                    $ps => packed::<F32>(v, $signs, $order),
                    $pd => packed::<F64>(v, $signs, $order),
                    $($ss => scalar::<F32>(v, $signs, $order), $sd => scalar::<F64>(v, $signs, $order),)?
                )*
                _ => return None,
            }
        };
    }
    Some(table! {
        ADD, order_132: Vfmadd132ps Vfmadd132pd Vfmadd132ss Vfmadd132sd;
        ADD, order_213: Vfmadd213ps Vfmadd213pd Vfmadd213ss Vfmadd213sd;
        ADD, order_231: Vfmadd231ps Vfmadd231pd Vfmadd231ss Vfmadd231sd;
        SUBTRACT, order_132: Vfmsub132ps Vfmsub132pd Vfmsub132ss Vfmsub132sd;
        SUBTRACT, order_213: Vfmsub213ps Vfmsub213pd Vfmsub213ss Vfmsub213sd;
        SUBTRACT, order_231: Vfmsub231ps Vfmsub231pd Vfmsub231ss Vfmsub231sd;
        NEGATE_AND_ADD, order_132: Vfnmadd132ps Vfnmadd132pd Vfnmadd132ss Vfnmadd132sd;
        NEGATE_AND_ADD, order_213: Vfnmadd213ps Vfnmadd213pd Vfnmadd213ss Vfnmadd213sd;
        NEGATE_AND_ADD, order_231: Vfnmadd231ps Vfnmadd231pd Vfnmadd231ss Vfnmadd231sd;
        NEGATE_AND_SUBTRACT, order_132: Vfnmsub132ps Vfnmsub132pd Vfnmsub132ss Vfnmsub132sd;
        NEGATE_AND_SUBTRACT, order_213: Vfnmsub213ps Vfnmsub213pd Vfnmsub213ss Vfnmsub213sd;
        NEGATE_AND_SUBTRACT, order_231: Vfnmsub231ps Vfnmsub231pd Vfnmsub231ss Vfnmsub231sd;
        SUBTRACT_EVEN, order_132: Vfmaddsub132ps Vfmaddsub132pd;
        SUBTRACT_EVEN, order_213: Vfmaddsub213ps Vfmaddsub213pd;
        SUBTRACT_EVEN, order_231: Vfmaddsub231ps Vfmaddsub231pd;
        SUBTRACT_ODD, order_132: Vfmsubadd132ps Vfmsubadd132pd;
        SUBTRACT_ODD, order_213: Vfmsubadd213ps Vfmsubadd213pd;
        SUBTRACT_ODD, order_231: Vfmsubadd231ps Vfmsubadd231pd;
    })
}

#[inline(never)]
fn packed<F: Float>(v: FloatLanes, signs: Signs, sources: [&Value; 3]) -> Value {
    let count = v.inputs.count::<F>();
    v.each(count, |fpu, index| lane::<F>(fpu, signs, sources, index))
}

#[inline(never)]
fn scalar<F: Float>(v: FloatLanes, signs: Signs, sources: [&Value; 3]) -> Value {
    let a = &v.inputs.a;
    v.lowest(a, |fpu| lane::<F>(fpu, signs, sources, 0))
}

#[inline(always)]
fn lane<F: Float>(fpu: &mut Fpu, signs: Signs, [x, y, z]: [&Value; 3], index: usize) -> F {
    let x = x.lane::<F>(index).negated_if(signs.negates_product);
    fpu.multiply_add(x, y.lane(index), z.lane::<F>(index).negated_if(signs.subtracts[index % 2]))
}
