//! Finds the forms that each vector operation has, by lifting random instructions.

use std::collections::HashSet;

use fastrand::Rng;
use iced_x86::{Decoder, DecoderOptions};
use plait_frontend::features::Features;
use plait_frontend::ir::{Op, Opcode, Operand, Region, Shape, SiteId};
use plait_frontend::lift::{LiftOptions, lift};

/// How many instructions are drawn for each opcode byte.
const DRAWS: usize = 8000;

/// An instruction that may be valid. A memory operand is at RDI, perhaps with an index.
fn candidate(opcode: u8, random: &mut Rng) -> Vec<u8> {
    let map = random.u8(1..4);
    // W, a register or none, and the mandatory prefix.
    let fields = random.u8(..) | if random.bool() { 0x78 } else { 0 };
    let mut bytes = match random.u8(..4) {
        0 => {
            let prefix: &[u8] = [&[][..], &[0x66], &[0xf3], &[0xf2]][usize::from(fields & 3)];
            let escape: &[u8] = [&[0x0f][..], &[0x0f, 0x38], &[0x0f, 0x3a]][usize::from(map - 1)];
            [prefix, &[0x40 | fields >> 7 << 3], escape].concat()
        }
        1 => vec![0xc4, 0xe0 | map, fields],
        // Zeroing, the length, broadcast or rounding, and a mask or none.
        _ => vec![0x62, 0xf0 | map, fields | 4, random.u8(..) & if random.bool() { 0xf0 } else { 0xff } | 8],
    };
    let register = random.u8(..8) << 3;
    bytes.push(opcode);
    match random.u8(..4) {
        0 => bytes.push(register | 7),
        1 => bytes.extend([register | 4, random.u8(..4) << 6 | random.u8(..4) << 3 | 7]),
        _ => bytes.push(0xc0 | register | random.u8(..8)),
    }
    bytes.extend([random.u8(..), random.u8(..)]);
    bytes
}

/// What two operations share if they are the same form.
fn outline(op: &Op) -> impl std::hash::Hash + Eq + use<> {
    let kinds = [op.dst, op.a, op.b, op.c].map(|operand| std::mem::discriminant(&operand));
    let masking = op.mask.map(|mask| (mask.lane, mask.zeroing));
    (op.opcode, op.size, kinds, op.address.bytes, masking, op.broadcast, op.rounding)
}

pub fn lifted(features: Features, random: &mut Rng) -> Vec<Op> {
    let (mut forms, mut seen) = (Vec::new(), HashSet::new());
    for opcode in (0..=u8::MAX).cycle().take(256 * DRAWS) {
        let instruction = Decoder::new(64, &candidate(opcode, random), DecoderOptions::NONE).decode();
        if instruction.is_invalid() {
            continue;
        }
        let mut region = Region::default();
        lift(&instruction, &LiftOptions { features }, &mut region);
        let vector_ops = region.ops.iter().filter(|op| matches!(op.opcode, Opcode::Vector(_)));
        forms.extend(vector_ops.filter(|op| seen.insert(outline(op))).map(|op| Op { site: SiteId(0), ..*op }));
    }
    forms
}

/// `None` if it has no immediate.
pub fn with_any_immediate(op: &Op, random: &mut Rng) -> Option<Op> {
    let Opcode::Vector(operation) = op.opcode else { return None };
    let count = Operand::Constant((random.u8(..) >> random.u8(..4)).into());
    match operation.form() {
        form if form.shape == Shape::Shift => Some(op.b(count)),
        form if form.shape == Shape::Fused => form.has_immediate.then(|| Op { immediate: random.u8(..), ..*op }),
        form => form.has_immediate.then(|| op.c(i64::from(random.u8(..)))),
    }
}
