//! Turns a program into bytes, and works out which flags are undefined at each instruction.
//!
//! No instruction may read an undefined flag, or the difference would spread. Where one would, a comparison goes first.

use iced_x86::{Code, Decoder, DecoderOptions, Encoder, IcedError, Instruction, MemoryOperand, Register};
use plait_frontend::ir::flag;
use plait_frontend::state::{CODE_SELECTOR, STACK_SELECTOR};

use super::operands::general;
use super::program::{JumpKind, LoopLatch, Node, Program};
use crate::flags::{status_flags, undefined_after};

pub type EncodeResult<Item = ()> = Result<Item, IcedError>;

const SHORT_JUMP_BYTES: u8 = 2;
const NEAR_JUMP_BYTES: u8 = 5;

/// A program that ends in `int3`, the cheapest trap in a virtual machine, which stops it at a last `ud2`.
pub struct Assembled {
    pub start: u64,
    pub bytes: Vec<u8>,
    /// Each instruction's address, and the flags that are undefined before it.
    pub instructions: Vec<(u64, u64)>,
}

impl Assembled {
    pub fn new(program: &Program, start: u64) -> EncodeResult<Assembled> {
        let code = Assembled { start, bytes: Vec::new(), instructions: Vec::new() };
        let mut assembler = Assembler { program, code, encoder: Encoder::new(64), undefined: 0 };
        assembler.nodes(&program.body)?;
        assembler.emit(Instruction::with(Code::Int3))?;
        assembler.emit(Instruction::with(Code::Ud2))?;
        Ok(assembler.code)
    }

    pub fn undefined_flags_at(&self, address: u64) -> u64 {
        // Part of the way through a repeated comparison, Intel shows the flags from before it, and AMD the latest.
        let stopped_in = self.instruction_at(address);
        let is_repeating = stopped_in.has_repe_prefix() || stopped_in.has_repne_prefix();
        let unsettled = if is_repeating { status_flags(stopped_in.rflags_modified()) } else { 0 };
        unsettled | self.instructions.iter().find(|(start, _)| *start == address).map_or(0, |&(_, undefined)| undefined)
    }

    /// It is invalid outside the program.
    pub fn instruction_at(&self, address: u64) -> Instruction {
        let bytes = self.bytes.get(address.wrapping_sub(self.start) as usize..).unwrap_or_default();
        Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).decode()
    }
}

/// A 32-bit displacement that awaits its target.
#[must_use]
struct Fixup {
    /// The offset at which it ends.
    end: usize,
    /// The flags that are undefined on its way.
    undefined: u64,
}

#[derive(Clone, Copy)]
enum Transfer {
    Jump,
    Call,
}

struct Assembler<'a> {
    program: &'a Program,
    code: Assembled,
    encoder: Encoder,
    undefined: u64,
}

impl Assembler<'_> {
    fn here(&self) -> u64 {
        self.code.start + self.code.bytes.len() as u64
    }

    fn emit(&mut self, instruction: Instruction) -> EncodeResult {
        self.emit_after(&[], instruction)
    }

    fn emit_after(&mut self, prefixes: &[u8], instruction: Instruction) -> EncodeResult {
        self.define(status_flags(instruction.rflags_read()))?;
        self.code.instructions.push((self.here(), self.undefined));
        self.code.bytes.extend(prefixes);
        let address = self.here();
        self.encoder.set_buffer(std::mem::take(&mut self.code.bytes));
        self.encoder.encode(&instruction, address)?;
        self.code.bytes = self.encoder.take_buffer();
        self.undefined = undefined_after(&instruction, self.undefined);
        Ok(())
    }

    fn define(&mut self, flags: u64) -> EncodeResult {
        if self.undefined & flags == 0 {
            return Ok(());
        }
        let [left, right, ..] = self.program.roles.data.map(|number| general(number, 8));
        self.emit(Instruction::with2(Code::Cmp_r64_rm64, left, right)?)
    }

    fn with_fixup(&mut self, instruction: Instruction) -> EncodeResult<Fixup> {
        self.emit(instruction)?;
        Ok(Fixup { end: self.code.bytes.len(), undefined: self.undefined })
    }

    fn patch(&mut self, Fixup { end, undefined }: Fixup, target: u64) {
        let displacement = target.wrapping_sub(self.code.start + end as u64) as u32;
        self.code.bytes[end - 4..end].copy_from_slice(&displacement.to_le_bytes());
        self.undefined |= undefined;
    }

    fn patch_to_here(&mut self, fixup: Fixup) {
        self.patch(fixup, self.here());
    }

    /// One with only a short form goes by way of a jump.
    fn branch(&mut self, code: Code) -> EncodeResult<Fixup> {
        if code.is_jcc_near() || code.is_jmp_near() || code.is_call_near() {
            return self.with_fixup(Instruction::with_branch(code, self.here())?);
        }
        self.emit(Instruction::with_branch(code, self.here())?)?;
        let displacement = self.code.bytes.len() - 1;
        self.code.bytes[displacement] = SHORT_JUMP_BYTES;
        self.emit(Instruction::with_branch(
            Code::Jmp_rel8_64,
            self.here() + u64::from(SHORT_JUMP_BYTES + NEAR_JUMP_BYTES),
        )?)?;
        self.branch(Code::Jmp_rel32_64)
    }

    fn transfer(&mut self, jump: JumpKind, transfer: Transfer) -> EncodeResult<Fixup> {
        let (direct, indirect) = match transfer {
            Transfer::Call => (Code::Call_rel32_64, Code::Call_rm64),
            Transfer::Jump => (Code::Jmp_rel32_64, Code::Jmp_rm64),
        };
        if jump == JumpKind::Direct {
            return self.branch(direct);
        }
        let scratch = general(self.program.roles.scratch, 8);
        let push = |value: u16| Instruction::with1(Code::Pushq_imm8, i32::from(value));
        if jump == JumpKind::InterruptReturn {
            self.emit(Instruction::with2(Code::Mov_r64_rm64, scratch, Register::RSP)?)?;
            self.emit(push(STACK_SELECTOR)?)?;
            self.emit(Instruction::with1(Code::Push_r64, scratch)?)?;
            self.emit(Instruction::with(Code::Pushfq))?;
        }
        if matches!(jump, JumpKind::InterruptReturn | JumpKind::FarReturn) {
            self.emit(push(CODE_SELECTOR)?)?;
        }
        let anywhere = MemoryOperand::with_base_displ(Register::RIP, self.here() as i64);
        let target = self.with_fixup(Instruction::with2(Code::Lea_r64_m, scratch, anywhere)?)?;
        let below = MemoryOperand::with_base_displ(Register::RSP, -8);
        let rest = match jump {
            JumpKind::Direct | JumpKind::ThroughRegister => vec![Instruction::with1(indirect, scratch)?],
            JumpKind::ThroughMemory => {
                vec![Instruction::with2(Code::Mov_rm64_r64, below, scratch)?, Instruction::with1(indirect, below)?]
            }
            JumpKind::Return => vec![Instruction::with1(Code::Push_r64, scratch)?, Instruction::with(Code::Retnq)],
            JumpKind::FarReturn => vec![Instruction::with1(Code::Push_r64, scratch)?, Instruction::with(Code::Retfq)],
            JumpKind::InterruptReturn => {
                vec![Instruction::with1(Code::Push_r64, scratch)?, Instruction::with(Code::Iretq)]
            }
        };
        for instruction in rest {
            self.emit(instruction)?;
        }
        Ok(target)
    }

    fn nodes(&mut self, nodes: &[Node]) -> EncodeResult {
        for node in nodes {
            self.node(node)?;
        }
        Ok(())
    }

    fn node(&mut self, node: &Node) -> EncodeResult {
        match node {
            Node::Step(instructions) => {
                for prefixed in instructions {
                    self.emit_after(&prefixed.prefixes, prefixed.instruction)?;
                }
            }
            Node::If { skip, jump, arms: [first, second] } => {
                let mut pending = self.branch(*skip)?;
                self.nodes(first)?;
                if !second.is_empty() || *jump != JumpKind::Direct {
                    let skipped = std::mem::replace(&mut pending, self.transfer(*jump, Transfer::Jump)?);
                    self.undefined = 0;
                    self.patch_to_here(skipped);
                    self.nodes(second)?;
                }
                self.patch_to_here(pending);
            }
            Node::Loop { counter, rounds, latch, body } => self.counted_loop(*counter, *rounds, *latch, body)?,
            Node::Call { jump, body } => {
                let entry = self.transfer(*jump, Transfer::Call)?;
                // Where the call returns to, the flags are those of the body's end.
                let returned = self.code.instructions.len();
                let over = self.branch(Code::Jmp_rel32_64)?;
                self.patch_to_here(entry);
                self.nodes(body)?;
                self.emit(Instruction::with(Code::Retnq))?;
                self.code.instructions[returned].1 = self.undefined;
                self.patch_to_here(Fixup { undefined: 0, ..over });
            }
        }
        Ok(())
    }

    fn counted_loop(&mut self, counter: u8, rounds: u32, latch: LoopLatch, body: &[Node]) -> EncodeResult {
        let (narrow, wide) = (general(counter, 4), general(counter, 8));
        self.emit(Instruction::with2(Code::Mov_r32_imm32, narrow, rounds)?)?;
        let head = self.here();
        let defined_at_head = flag::STATUS & !self.undefined;
        self.nodes(body)?;
        let (update, code) = match latch {
            LoopLatch::Decrement => {
                self.define(defined_at_head & flag::CARRY)?;
                (vec![Instruction::with1(Code::Dec_rm32, narrow)?], Code::Jne_rel32_64)
            }
            LoopLatch::Subtract => (vec![Instruction::with2(Code::Sub_rm64_imm8, wide, 1)?], Code::Jg_rel32_64),
            LoopLatch::Compare => {
                let less = Instruction::with2(Code::Lea_r64_m, wide, MemoryOperand::with_base_displ(wide, -1))?;
                (vec![less, Instruction::with2(Code::Cmp_rm32_imm8, narrow, 0)?], Code::Ja_rel32_64)
            }
            LoopLatch::Instruction(code) => {
                self.define(defined_at_head)?;
                (Vec::new(), code)
            }
        };
        for instruction in update {
            self.emit(instruction)?;
        }
        let back = self.branch(code)?;
        self.patch(back, head);
        Ok(())
    }
}
