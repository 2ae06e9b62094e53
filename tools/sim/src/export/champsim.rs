//! A trace in ChampSim's standard format: 64 bytes for each instruction, with its registers and addresses.
//!
//! ChampSim tells one kind of branch from another by which of its three special registers are read and written.

use iced_x86::{Decoder, DecoderOptions, FlowControl, InstructionInfoFactory, OpAccess, Register};
use plait_tool::{Block, Instruction, Record, Value};

const STACK_POINTER: u8 = 6;
const FLAGS: u8 = 25;
const INSTRUCTION_POINTER: u8 = 26;
/// The other general registers lie between 1 and 17, and everything else from here up.
const FIRST_OTHER: u8 = 32;

/// An instruction's record has this tag, with its length and whether it is a branch. Those of its accesses follow it.
const INSTRUCTION: u32 = 1 << 8;
const BRANCH: u32 = 1 << 9;
const ALWAYS_TAKEN: u32 = 1 << 10;
/// The next has its registers.
const REGISTERS: u32 = 1 << 11;
const READS: u32 = 1;
const WRITES: u32 = 2;

pub(super) fn instrument(block: &mut Block) {
    let mut factory = InstructionInfoFactory::new();
    let accesses = block.accesses();
    for &instruction in block.instructions() {
        let (tag, registers) = describe(instruction, &mut factory);
        block.record(instruction, tag, Value::Constant(instruction.address));
        block.record(instruction, REGISTERS, Value::Constant(u64::from_le_bytes(registers)));
        for &access in accesses.iter().filter(|access| access.instruction.address == instruction.address) {
            let tag = if access.reads { READS } else { 0 } | if access.writes { WRITES } else { 0 };
            block.record_access(access, tag, Value::Unspecified);
        }
    }
}

fn number(register: Register) -> Option<u8> {
    match register.full_register() {
        Register::RSP => Some(STACK_POINTER),
        full if full.is_gpr() => Some(full.number() as u8 + if full < Register::RBP { 1 } else { 2 }),
        full if full.is_zmm() => Some(FIRST_OTHER + full.number() as u8),
        full if full.is_k() => Some(FIRST_OTHER + 32 + full.number() as u8),
        full if full.is_st() || full.is_mm() => Some(FIRST_OTHER + 40 + full.number() as u8),
        _ => None,
    }
}

/// Its tag; and two bytes of nothing, two destinations and four sources.
fn describe(instruction: Instruction, factory: &mut InstructionInfoFactory) -> (u32, [u8; 8]) {
    use OpAccess::{CondRead, CondWrite, Read, ReadCondWrite, ReadWrite, Write};
    let decoded = Decoder::with_ip(64, instruction.bytes, instruction.address, DecoderOptions::NONE).decode();
    let used = factory.info(&decoded).used_registers();
    let accessed = |kinds: &[OpAccess], flags: u32| -> Vec<u8> {
        let registers = used.iter().filter(|it| kinds.contains(&it.access())).filter_map(|it| number(it.register()));
        registers.chain((flags != 0).then_some(FLAGS)).collect()
    };
    let mut sources = accessed(&[Read, CondRead, ReadWrite, ReadCondWrite], decoded.rflags_read());
    let mut destinations = accessed(&[Write, CondWrite, ReadWrite, ReadCondWrite], decoded.rflags_modified());
    // A jump through a fixed address names no register, and would look direct.
    let target = sources.iter().copied().find(|&it| it != STACK_POINTER).unwrap_or(u8::MAX);
    let (sp, ip) = (STACK_POINTER, INSTRUCTION_POINTER);
    let branch = match decoded.flow_control() {
        FlowControl::ConditionalBranch => Some((BRANCH, vec![ip, FLAGS], vec![ip])),
        FlowControl::UnconditionalBranch => Some((BRANCH | ALWAYS_TAKEN, vec![], vec![ip])),
        FlowControl::IndirectBranch => Some((BRANCH | ALWAYS_TAKEN, vec![target], vec![ip])),
        FlowControl::Call if decoded.is_call_near() => Some((BRANCH | ALWAYS_TAKEN, vec![sp, ip], vec![sp, ip])),
        FlowControl::IndirectCall => Some((BRANCH | ALWAYS_TAKEN, vec![sp, ip, target], vec![sp, ip])),
        FlowControl::Return => Some((BRANCH | ALWAYS_TAKEN, vec![sp], vec![sp, ip])),
        _ => None,
    };
    let mut tag = INSTRUCTION | instruction.bytes.len() as u32;
    if let Some((kind, read, written)) = branch {
        tag |= kind;
        sources = read;
        destinations = written;
    }
    let mut bytes = [0; 8];
    destinations.into_iter().for_each(|register| add_once(&mut bytes[2..4], register));
    sources.into_iter().for_each(|register| add_once(&mut bytes[4..], register));
    (tag, bytes)
}

/// Puts `value` in the first place that is 0, unless it is there already or there is no room.
fn add_once<T: Copy + Default + PartialEq>(places: &mut [T], value: T) {
    if let Some(place) = places.iter_mut().find(|place| [T::default(), value].contains(place)) {
        *place = value;
    }
}

#[derive(Default)]
struct TracedInstruction {
    address: u64,
    tag: u32,
    registers: [u8; 8],
    stores: [u64; 2],
    loads: [u64; 4],
}

/// It holds the latest instruction back, since only the next shows where that went.
#[derive(Default)]
pub(super) struct ChampSimTrace(Option<TracedInstruction>);

impl ChampSimTrace {
    pub fn add(&mut self, records: &[Record], out: &mut Vec<u8>) {
        for record in records {
            if record.tag & INSTRUCTION != 0 {
                self.write(Some(record.value), out);
                self.0 =
                    Some(TracedInstruction { address: record.value, tag: record.tag, ..TracedInstruction::default() });
            } else if let Some(latest) = &mut self.0 {
                if record.tag == REGISTERS {
                    latest.registers = record.value.to_le_bytes();
                }
                if record.tag & READS != 0 {
                    add_once(&mut latest.loads, record.address);
                }
                if record.tag & WRITES != 0 {
                    add_once(&mut latest.stores, record.address);
                }
            }
        }
    }

    pub fn finish(&mut self, out: &mut Vec<u8>) {
        self.write(None, out);
    }

    fn write(&mut self, next: Option<u64>, out: &mut Vec<u8>) {
        let Some(TracedInstruction { address, tag, mut registers, stores, loads }) = self.0.take() else { return };
        let falls_to = address.wrapping_add((tag as u8).into());
        let is_taken = tag & ALWAYS_TAKEN != 0 || tag & BRANCH != 0 && next.is_some_and(|next| next != falls_to);
        registers[..2].copy_from_slice(&[u8::from(tag & BRANCH != 0), is_taken.into()]);
        out.extend(address.to_le_bytes().into_iter().chain(registers));
        for accessed in stores.into_iter().chain(loads) {
            out.extend(accessed.to_le_bytes());
        }
    }
}
