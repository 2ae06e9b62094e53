//! Decodes and lifts instructions up to the first that can transfer control.

use iced_x86::{Code, Decoder, DecoderError, DecoderOptions, Instruction, OpKind, Register};
use smallvec::SmallVec;

use super::GuestCode;
use super::checks::{Unchecked, check_gate};
use super::user_msr::{self, Decoded};
use crate::features::Feature;
use crate::instrument::{LiftedBlock, instrument};
use crate::ir::{Effect, Event, Exit, Op, Opcode, Reg, Region, Site, Size, Target};
use crate::lift::{LiftOptions, Repeats, lift_with};

/// In one block.
pub const MAX_BLOCK_INSTRUCTIONS: u32 = 128;
/// In bytes.
pub const LONGEST_INSTRUCTION: usize = 15;
const PAGE: u64 = 4096;
/// How much is read at a time. Most blocks are shorter.
const WINDOW: usize = 96;

pub struct Block {
    pub instructions: u32,
    /// The next instruction, if control can reach it.
    pub falls_to: Option<u64>,
}

/// Appends a control operation that comes before the instruction at `address`.
pub fn leave_before(address: u64, op: Op, exit: Exit, region: &mut Region) {
    let site = region.add_site(Site::new(address, 0));
    let exit = region.add_exit(exit);
    region.ops.push(Op { site, exit: Some(exit), ..op });
}

impl Block {
    /// Appends the block's operations to `region`. It ends early if `stop`, given the number of instructions so far and
    /// the address of the next, says so.
    pub fn lift(
        code: &mut impl GuestCode,
        start: u64,
        options: &LiftOptions,
        stop: impl Fn(u32, u64) -> bool,
        region: &mut Region,
    ) -> Block {
        let options = &LiftOptions { features: code.own_features(start).unwrap_or(options.features) };
        let Some(instrumenter) = code.instrumenter() else {
            return Block::decode(code, start, options, Repeats::Whole, stop, |_| {}, region);
        };
        let limit = instrumenter.block_limit(start);
        let repeats = instrumenter.repeats();
        let (first_op, first_site) = (region.ops.len(), region.sites.len());
        let mut bytes = SmallVec::<[u8; 256]>::new();
        let stop = |count, next| next >= limit || stop(count, next);
        let block = Block::decode(code, start, options, repeats, stop, |more| bytes.extend_from_slice(more), region);
        if let Some(instrumenter) = code.instrumenter() {
            instrument(
                instrumenter,
                LiftedBlock { first_op, first_site, bytes: &bytes, falls_to: block.falls_to },
                region,
            );
        }
        block
    }

    /// `lifted` is given the bytes of each instruction.
    fn decode(
        code: &mut impl GuestCode,
        start: u64,
        options: &LiftOptions,
        repeats: Repeats,
        stop: impl Fn(u32, u64) -> bool,
        mut lifted: impl FnMut(&[u8]),
        region: &mut Region,
    ) -> Block {
        let mut address = start;
        let mut instructions = 0;
        let mut window = [0; WINDOW];
        let mut instruction = Instruction::default();
        let mut may_span = false;
        let mut unchecked = Unchecked::default();
        let mut checked_gate = None;
        loop {
            // The next page is touched only for an instruction that runs into it.
            let in_page = WINDOW.min((PAGE - address % PAGE) as usize);
            let mut length = code.read(address, &mut window[..in_page]);
            let beyond = address.wrapping_add(length as u64);
            if may_span && length == in_page && length < LONGEST_INSTRUCTION {
                length += code.read(beyond, &mut window[in_page..LONGEST_INSTRUCTION]);
            }
            let window_start = address;
            let volatile = code.is_volatile(address) || may_span && code.is_volatile(beyond);
            // A window that has to span two pages comes after one in the first alone.
            if let Some(gate) = code.gate(if may_span { beyond } else { address })
                && checked_gate.replace(gate) != Some(gate)
            {
                check_gate(address, gate, region);
            }
            let mut decoder = Decoder::with_ip(64, &window[..length], address, DecoderOptions::NONE);
            loop {
                decoder.decode_out(&mut instruction);
                if decoder.last_error() == DecoderError::NoMoreBytes {
                    break;
                }
                if instruction.is_invalid() && options.features.has(Feature::UserMsr) {
                    match user_msr::decode(&window[(address - window_start) as usize..length], address) {
                        Decoded::Whole(decoded) => instruction = decoded,
                        Decoded::Truncated => break,
                        Decoded::Other => {}
                    }
                }
                let bytes = &window[(address - window_start) as usize..][..instruction.len()];
                let first = region.ops.len();
                if code.stops_before(address, bytes) {
                    raise(address, Event::Breakpoint, region);
                } else if instruction.is_invalid() && is_too_long(bytes) {
                    raise(address, Event::GeneralProtection, region);
                } else {
                    lift_with(&instruction, options, repeats, region);
                    lifted(bytes);
                    fixed_value(&instruction).into_iter().for_each(|value| code.note_fixed_value(value));
                }
                let transfer =
                    region.ops[first..].last().filter(|last| last.effect() == Effect::Control).map(|last| last.opcode);
                if volatile {
                    unchecked.add(address, bytes, first, region);
                }
                address = instruction.next_ip();
                instructions += 1;
                if transfer.is_some() || stop(instructions, address) {
                    unchecked.check(region);
                    let falls = transfer != Some(Opcode::Jump);
                    return Block { instructions, falls_to: falls.then_some(address) };
                }
            }
            unchecked.check(region);
            if may_span && address == window_start {
                return Block::cut_short(address, address.wrapping_add(length as u64), instructions, region);
            }
            may_span = address == window_start;
        }
    }

    /// Ends a block whose next instruction runs into `missing`, which cannot be executed.
    fn cut_short(address: u64, missing: u64, instructions: u32, region: &mut Region) -> Block {
        if instructions > 0 {
            return Block { instructions, falls_to: Some(address) };
        }
        let site = region.add_site(Site::new(address, 0));
        region.ops.push(Op { site, ..Op::new(Opcode::Move, Size::B64).to(Reg::ARGUMENT).b(missing as i64) });
        raise(address, Event::FetchFault, region);
        Block { instructions, falls_to: None }
    }
}

/// What [`GuestCode::note_fixed_value`] is told.
fn fixed_value(instruction: &Instruction) -> Option<u64> {
    match instruction.memory_base() {
        _ if instruction.is_call_far_indirect() => Some(instruction.ip()),
        Register::None if instruction.op1_kind() == OpKind::Immediate64 => Some(instruction.immediate64()),
        Register::None if instruction.memory_displ_size() == 8 => Some(instruction.memory_displacement64()),
        Register::EIP => Some(instruction.ip()),
        Register::RIP if matches!(instruction.code(), Code::Lea_r16_m | Code::Lea_r32_m) => Some(instruction.ip()),
        _ => None,
    }
}

/// Whether the decoder refused these bytes for want of a sixteenth, and not for their operands or prefixes.
fn is_too_long(bytes: &[u8]) -> bool {
    bytes.len() == LONGEST_INSTRUCTION
        && Decoder::new(64, bytes, DecoderOptions::NO_INVALID_CHECK).decode().is_invalid()
}

fn raise(address: u64, event: Event, region: &mut Region) {
    leave_before(address, Op::new(Opcode::Jump, Size::B64), Exit::to(Target::Event(event)), region);
}
