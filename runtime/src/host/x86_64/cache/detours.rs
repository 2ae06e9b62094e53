//! Takes an interrupted thread to its next exact point at full speed.
//!
//! A breakpoint in the code itself would stop other threads too. So the thread runs a private copy of the instructions that
//! lie before that point, in which every way out leads to a breakpoint. One of those says where in the original it is.

use std::cell::RefCell;
use std::ops::Range;

use iced_x86::{Decoder, DecoderOptions, FlowControl, Register};

use super::memory::CodeMemory;
use crate::host::x86_64::encodings::{INT3, NOP_WITH_JUMP};

/// A thread that finds none free has to step.
const SLOTS: usize = 16;
const SLOT_BYTES: usize = 2048;
/// A slot starts with a breakpoint for each long branch.
const MAX_EXITS: usize = 64;
/// Short branches are copied as they are, so there are breakpoints on both sides for as far as they reach.
const MARGIN: usize = 128;
const COPY_START: usize = MAX_EXITS + MARGIN;
const LONGEST_COPY: usize = SLOT_BYTES - COPY_START - MARGIN;

/// Whether a copy may have a short branch backwards, which it would take with no trap.
#[derive(Clone, Copy, PartialEq)]
pub enum Loops {
    Copied,
    LeftOut,
}

struct Detour {
    /// The address of the first instruction that was copied.
    origin: u64,
    /// The targets of its long branches.
    exits: Vec<u64>,
}

pub struct Detours {
    start: u64,
    slots: RefCell<[Option<Detour>; SLOTS]>,
}

impl Detours {
    pub const BYTES: u64 = (SLOTS * SLOT_BYTES) as u64;

    pub fn new(start: u64) -> Detours {
        Detours { start, slots: RefCell::default() }
    }

    pub fn contains(&self, address: u64) -> bool {
        (self.start..self.start + Detours::BYTES).contains(&address)
    }

    /// Copies the start of `code`, and gives the address of the copy. None if the first instruction cannot be moved.
    pub fn begin(&self, code: Range<u64>, loops: Loops, memory: &CodeMemory) -> Option<u64> {
        let mut slots = self.slots.borrow_mut();
        let index = slots.iter().position(Option::is_none)?;
        let slot = self.start + (index * SLOT_BYTES) as u64;
        let original = memory.at(code.start).read(code.start..code.end.min(code.start + LONGEST_COPY as u64));
        let (contents, exits) = relocate(&original, code.start, slot, loops)?;
        memory.own.write(slot, &contents);
        slots[index] = Some(Detour { origin: code.start, exits });
        Some(slot + COPY_START as u64)
    }

    /// If `address` is in a detour, ends that, and gives the address in the original that it stands for.
    pub fn end(&self, address: u64) -> Option<u64> {
        let offset = address.checked_sub(self.start)? as usize;
        let Detour { origin, exits } = self.slots.borrow_mut().get_mut(offset / SLOT_BYTES)?.take()?;
        let offset = offset % SLOT_BYTES;
        Some(exits.get(offset).copied().unwrap_or(origin + offset as u64 - COPY_START as u64))
    }
}

/// The contents of a slot, and its exits. The copy ends before any instruction that finds its target elsewhere, or that
/// would leave its own address behind.
fn relocate(original: &[u8], origin: u64, slot: u64, loops: Loops) -> Option<(Vec<u8>, Vec<u64>)> {
    let mut contents = vec![INT3; COPY_START];
    let mut exits = Vec::new();
    let mut decoder = Decoder::with_ip(64, original, origin, DecoderOptions::NONE);
    while exits.len() < MAX_EXITS {
        let instruction = decoder.decode();
        let flow = instruction.flow_control();
        if !matches!(flow, FlowControl::Next | FlowControl::ConditionalBranch | FlowControl::UnconditionalBranch) {
            break;
        }
        let is_short = flow != FlowControl::Next && !instruction.is_jcc_near() && !instruction.is_jmp_near();
        if loops == Loops::LeftOut
            && is_short
            && (origin..=instruction.ip()).contains(&instruction.near_branch_target())
        {
            break;
        }
        let start = contents.len();
        contents.extend(&original[start - COPY_START..][..instruction.len()]);
        let end = slot + contents.len() as u64;
        let mut aim = |field: usize, target: u64| {
            contents[start + field..][..4].copy_from_slice(&(target.wrapping_sub(end) as u32).to_le_bytes());
        };
        if instruction.is_jcc_near() || instruction.is_jmp_near() {
            aim(instruction.len() - 4, slot + exits.len() as u64);
            exits.push(instruction.near_branch_target());
        } else if original[start - COPY_START..].starts_with(&NOP_WITH_JUMP) {
            aim(NOP_WITH_JUMP.len(), slot + exits.len() as u64);
            exits.push(instruction.next_ip().wrapping_add(instruction.memory_displacement64()));
        } else if instruction.is_ip_rel_memory_operand() {
            let target = instruction.ip_rel_memory_address();
            // An address that is relative to EIP wraps, and so is always in reach.
            if instruction.memory_base() == Register::RIP && i32::try_from(target.wrapping_sub(end) as i64).is_err() {
                contents.truncate(start);
                break;
            }
            aim(decoder.get_constant_offsets(&instruction).displacement_offset(), target);
        }
        if flow == FlowControl::UnconditionalBranch {
            break;
        }
    }
    let has_copied = contents.len() > COPY_START;
    contents.extend([INT3; MARGIN]);
    has_copied.then_some((contents, exits))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORIGIN: u64 = 0x7000_0000_0000;

    #[test]
    fn a_copy_keeps_its_operands_and_ends_at_a_return() {
        // mov eax, [rip + 0x10]; jz +0x100; jrcxz +5; ret
        let code = b"\x8b\x05\x10\0\0\0\x0f\x84\0\x01\0\0\xe3\x05\xc3";
        let slot = ORIGIN - 0x1000;
        let (contents, exits) = relocate(code, ORIGIN, slot, Loops::Copied).unwrap();
        let decoder = Decoder::with_ip(64, &contents[COPY_START..], slot + COPY_START as u64, DecoderOptions::NONE);
        let copy: Vec<_> = decoder.into_iter().take(4).collect();
        assert_eq!(copy[0].ip_rel_memory_address(), ORIGIN + 0x16);
        assert_eq!((copy[1].near_branch_target(), exits), (slot, vec![ORIGIN + 0x10c]));
        assert_eq!(contents[(copy[2].near_branch_target() - slot) as usize], INT3);
        assert_eq!(copy[3].flow_control(), FlowControl::Interrupt);
    }

    #[test]
    fn a_jump_inside_a_nop_leads_out_of_the_copy() {
        // loop +3; nop, whose last five bytes are jmp -0x100; ret
        let (contents, exits) =
            relocate(b"\xe2\x03\x0f\x1f\x84\xe9\0\xff\xff\xff\xc3", ORIGIN, 0x1000, Loops::Copied).unwrap();
        let start = COPY_START + 5;
        let jump = Decoder::with_ip(64, &contents[start..], 0x1000 + start as u64, DecoderOptions::NONE).decode();
        assert_eq!((jump.near_branch_target(), exits), (0x1000, vec![ORIGIN + 10 - 0x100]));
    }

    #[test]
    fn a_copy_can_end_before_a_loop_closes() {
        // dec ecx; jnz -4
        let copied =
            |loops| relocate(b"\xff\xc9\x75\xfc", ORIGIN, 0x1000, loops).unwrap().0.len() - COPY_START - MARGIN;
        assert_eq!([Loops::Copied, Loops::LeftOut].map(copied), [4, 2]);
    }

    #[test]
    fn what_cannot_be_moved_is_not_copied() {
        let (call, syscall, cut_short, far_load) =
            (b"\xe8\0\0\0\0", b"\x0f\x05", b"\x48\x8b", b"\x8b\x05\xf0\xff\xff\x7f");
        for code in [&call[..], syscall, cut_short, far_load] {
            assert!(relocate(code, ORIGIN, ORIGIN - 0x1000, Loops::Copied).is_none(), "{code:x?}");
        }
    }
}
