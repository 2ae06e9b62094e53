//! A breakpoint that stops the tracee only when it has certain values, and that it otherwise passes at nearly full speed.
//!
//! A jump replaces five bytes of its code. That leads to the tests, and then to copies of the instructions that had those
//! bytes. Each later byte of the jump is an invalid opcode, so that a branch into its middle stops the tracee too.

use std::ops::Range;

use dynasmrt::x64::X64Relocation;
use dynasmrt::{DynasmApi, DynasmLabelApi, VecAssembler, dynasm};
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Register};
use plait_runtime::assists::saved_state::{LOWER_HALVES, STACK};
use plait_runtime::memory::{PAGE, page_of};

use super::instructions::fetch;
use super::journal::Journal;
use super::pair::Mismatch;
use crate::mailbox::Halt;
use crate::state::{Field, State};
use crate::stub;

const INVALID_OPCODES: [u8; 14] = [0x06, 0x07, 0x0e, 0x16, 0x17, 0x1e, 0x1f, 0x27, 0x2f, 0x37, 0x3f, 0x60, 0x61, 0xce];
const JUMP: u8 = 0xe9;
pub const JUMP_BYTES: usize = 5;
/// The code may start anywhere in the first. The last has what it saves, since a store near code is slow.
const PAGES: u64 = 4;
const MAX_WORDS: usize = 128;
const USABLE_ADDRESSES: Range<u64> = 1 << 20..1 << 47;

/// Eight bytes of the state.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Register(usize),
    /// The low or the high half of an XMM register.
    Vector {
        number: u8,
        is_high: bool,
    },
    /// An offset in what `fxsave` writes, which is slow.
    X87(usize),
    Memory(u64),
}

/// The places that have been seen to differ, with the values wanted. All the general registers are tested in any case.
#[derive(Default)]
pub struct Conditions {
    registers: Vec<usize>,
    words: Vec<(Place, u64)>,
}

pub struct ConditionalBreakpoint {
    pub address: u64,
    pub original: [u8; JUMP_BYTES],
    pub jump: [u8; JUMP_BYTES],
    /// They must be readable, writable and executable.
    pub pages: Range<u64>,
    pub contents: Vec<u8>,
    /// Where the tracee stops if the conditions hold, and where it goes on without testing them.
    matched: u64,
    pub onward: u64,
}

pub enum Stop {
    /// [`Halt::Arrived`] means that the conditions held.
    At(Halt),
    /// It has branched into the jump.
    Inside,
}

impl Conditions {
    pub fn add_differences(&mut self, Mismatch { fields, words, translated, .. }: &Mismatch) {
        let word =
            |offset: usize| u64::from_le_bytes(translated.image[offset..].first_chunk().copied().unwrap_or_default());
        for &field in fields {
            match field {
                Field::General(number) => self.registers.push(number),
                Field::Vector(number) => self.words.extend([false, true].map(|is_high| {
                    let offset = LOWER_HALVES.start + 16 * number + 8 * usize::from(is_high);
                    (Place::Vector { number: number as u8, is_high }, word(offset))
                })),
                Field::X87(number) => {
                    let offset = STACK.start + 16 * number;
                    self.words.push((Place::X87(offset), word(offset)));
                }
                _ => {}
            }
        }
        self.words.extend(words.iter().map(|word| (Place::Memory(word.address), word.translated)));
        // Those that have differed latest tell the most.
        self.words.drain(..self.words.len().saturating_sub(MAX_WORDS));
    }

    /// The likeliest to fail come first, unless they are slow to test.
    fn all(&self, state: &State) -> Vec<(Place, u64)> {
        let registers = state.general.iter().enumerate().map(|(number, &value)| (Place::Register(number), value));
        let mut all: Vec<_> = registers.chain(self.words.iter().rev().copied()).collect();
        all.sort_by_key(|&(place, _)| match place {
            Place::Register(number) if self.registers.contains(&number) => 0,
            Place::Vector { .. } | Place::Memory(_) => 1,
            Place::Register(_) => 2,
            Place::X87(_) => 3,
        });
        all
    }
}

impl ConditionalBreakpoint {
    /// One that stops in `state`. None if the instructions there cannot be moved, or there is no room within reach.
    pub fn new(state: &State, conditions: &Conditions, journal: &Journal) -> Option<ConditionalBreakpoint> {
        let address = state.rip;
        let (jump, start) = find_room(address, journal)?;
        let pages = page_of(start)..page_of(start) + PAGES * PAGE;
        let mut code = VecAssembler::<X64Relocation>::new(pages.start as usize);
        code.extend(vec![0; (start - pages.start) as usize]);
        let matched = pages.start + emit_tests(&mut code, &conditions.all(state)) as u64;
        let onward = pages.start + code.offset().0 as u64;

        let mut replaced = Vec::new();
        while replaced.len() < JUMP_BYTES {
            let (instruction, bytes) = fetch(address + replaced.len() as u64);
            let place = pages.start + code.offset().0 as u64;
            code.extend(moved(&instruction, &bytes, place)?);
            replaced.extend(bytes);
        }
        let place = pages.start + code.offset().0 as u64;
        code.extend(jump_to(address + replaced.len() as u64, place)?);
        code.extend(vec![0; (((PAGES - 1) * PAGE) as usize).checked_sub(code.offset().0)?]);
        dynasm!(code ; .arch x64 ; ->saved:);
        let (original, contents) = (*replaced.first_chunk()?, code.finalize().ok()?);
        Some(ConditionalBreakpoint { address, original, jump, pages, contents, matched, onward })
    }

    /// What it means that the tracee has stopped at `rip`.
    pub fn explain(&self, halt: Halt, rip: u64) -> Stop {
        match halt {
            Halt::Signal { signal: libc::SIGILL, .. } if rip == self.matched => Stop::At(Halt::Arrived),
            Halt::Signal { signal: libc::SIGILL, .. } if rip.wrapping_sub(self.address) < JUMP_BYTES as u64 => {
                Stop::Inside
            }
            _ => Stop::At(halt),
        }
    }
}

/// A jump from `address` to pages that the guest cannot use, and its target.
fn find_room(address: u64, journal: &Journal) -> Option<([u8; JUMP_BYTES], u64)> {
    let low = INVALID_OPCODES[0];
    let mut jumps = INVALID_OPCODES.iter().flat_map(|&top| INVALID_OPCODES.map(|high| [JUMP, low, low, high, top]));
    jumps.find_map(|jump @ [_, distance @ ..]| {
        let target = (address + JUMP_BYTES as u64).checked_add_signed(i32::from_le_bytes(distance).into())?;
        let is_free = |page: u64| {
            USABLE_ADDRESSES.contains(&page)
                && !stub::PAGES.contains(&page)
                && journal.mapping_at(page).is_none_or(|mapping| mapping.protection == libc::PROT_NONE)
        };
        (0..PAGES).all(|index| is_free(page_of(target) + index * PAGE)).then_some((jump, target))
    })
}

/// The tests change no flag. Gives the offset at which they stop if all hold; if one fails, they run on at their end.
fn emit_tests(code: &mut VecAssembler<X64Relocation>, conditions: &[(Place, u64)]) -> usize {
    const RCX: isize = 8;
    const HALF: isize = 16;
    const FLOATS: isize = 32;
    let mut has_saved_floats = false;
    dynasm!(code ; .arch x64 ; mov [->saved], rax ; mov [->saved + RCX], rcx);
    for &(place, value) in conditions {
        match place {
            Place::Register(number @ (0 | 1)) => dynasm!(code ; .arch x64 ; mov rax, [->saved + number as isize * RCX]),
            Place::Register(number) => dynasm!(code ; .arch x64 ; mov rax, Rq(number as u8)),
            Place::Memory(address) => dynasm!(code ; .arch x64 ; mov rax, QWORD address as i64 ; mov rax, [rax]),
            Place::Vector { number, is_high: false } => dynasm!(code ; .arch x64 ; movq rax, Rx(number)),
            Place::Vector { number, is_high: true } => {
                dynasm!(code ; .arch x64 ; movhps [->saved + HALF], Rx(number) ; mov rax, [->saved + HALF])
            }
            Place::X87(offset) => {
                if !std::mem::replace(&mut has_saved_floats, true) {
                    dynasm!(code ; .arch x64 ; fxsave64 [->saved + FLOATS]);
                }
                dynasm!(code ; .arch x64 ; mov rax, [->saved + FLOATS + offset as isize]);
            }
        }
        dynasm!(code ; .arch x64
            ; mov rcx, QWORD value.wrapping_neg() as i64
            ; lea rcx, [rcx + rax]
            ; jrcxz BYTE >holds
            ; jmp ->failed
            ; holds:
        );
    }
    dynasm!(code ; .arch x64 ; mov rax, [->saved] ; mov rcx, [->saved + RCX]);
    let matched = code.offset().0;
    dynasm!(code ; .arch x64 ; ud2 ; ->failed: ; mov rax, [->saved] ; mov rcx, [->saved + RCX]);
    matched
}

fn distance(target: u64, from: u64) -> Option<[u8; 4]> {
    i32::try_from(target.wrapping_sub(from) as i64).ok().map(i32::to_le_bytes)
}

fn jump_to(target: u64, place: u64) -> Option<Vec<u8>> {
    Some([&[JUMP][..], &distance(target, place + JUMP_BYTES as u64)?].concat())
}

/// Code that does at `place` what the instruction does at its own address.
fn moved(instruction: &Instruction, bytes: &[u8], place: u64) -> Option<Vec<u8>> {
    const SKIP_JUMP: [u8; 2] = [0xeb, JUMP_BYTES as u8];
    let mut decoder = Decoder::new(64, bytes, DecoderOptions::NONE);
    let decoded = decoder.decode();
    let fields = decoder.get_constant_offsets(&decoded);
    let mut copy = bytes.to_vec();
    match instruction.flow_control() {
        FlowControl::UnconditionalBranch => return jump_to(instruction.near_branch_target(), place),
        // Some have only a short form. So each goes just past the next instruction, to a jump.
        FlowControl::ConditionalBranch => {
            copy[fields.immediate_offset()..].fill(0);
            copy[fields.immediate_offset()] = SKIP_JUMP.len() as u8;
            copy.extend(SKIP_JUMP);
            copy.extend(jump_to(instruction.near_branch_target(), place + copy.len() as u64)?);
        }
        FlowControl::Next | FlowControl::Return | FlowControl::IndirectBranch => match instruction.memory_base() {
            Register::EIP => return None,
            Register::RIP => {
                let distance = distance(instruction.ip_rel_memory_address(), place + bytes.len() as u64)?;
                copy[fields.displacement_offset()..][..distance.len()].copy_from_slice(&distance);
            }
            _ => {}
        },
        // A call would leave its new address behind.
        _ => return None,
    }
    Some(copy)
}

#[cfg(test)]
mod tests {
    use super::super::instructions::decode;
    use super::*;

    const ORIGIN: u64 = 0x40_0000;
    const PLACE: u64 = 0x700_0000;

    fn copy_of(bytes: &[u8]) -> Option<Vec<Instruction>> {
        let copy = moved(&decode(ORIGIN, bytes), bytes, PLACE)?;
        Some(Decoder::with_ip(64, &copy, PLACE, DecoderOptions::NONE).into_iter().collect())
    }

    #[test]
    fn a_moved_branch_keeps_its_target() {
        // loop -0x10, and jz +0x100
        for (bytes, target) in [(&b"\xe2\xf0"[..], ORIGIN - 0xe), (b"\x0f\x84\0\x01\0\0", ORIGIN + 0x106)] {
            let [branch, skip, jump] = copy_of(bytes).unwrap()[..] else { panic!("{bytes:x?}") };
            assert_eq!((branch.near_branch_target(), skip.near_branch_target()), (jump.ip(), jump.next_ip()));
            assert_eq!(jump.near_branch_target(), target);
        }
    }

    #[test]
    fn a_moved_operand_keeps_its_address() {
        // cmp dword [rip + 0x10], 7
        let copy = copy_of(b"\x83\x3d\x10\0\0\0\x07").unwrap();
        assert_eq!((copy[0].ip_rel_memory_address(), copy[0].immediate(1)), (ORIGIN + 0x17, 7));
    }

    #[test]
    fn calls_are_not_moved() {
        for bytes in [&b"\xe8\0\0\0\0"[..], b"\xff\xd0", b"\x0f\x05", b"\xcc", b"\x06"] {
            assert!(copy_of(bytes).is_none(), "{bytes:x?}");
        }
    }
}
