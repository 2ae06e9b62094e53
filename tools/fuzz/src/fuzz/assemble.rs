//! Turns a program into bytes, and works out which flags are undefined at each instruction.
//!
//! No instruction may read an undefined flag, or the difference would spread. Where one would, a comparison goes first.

use iced_x86::{Code, Decoder, DecoderOptions, Encoder, IcedError, Instruction, MemoryOperand, Register};
use plait_frontend::ir::flag;
use plait_frontend::state::{CODE_SELECTOR, STACK_SELECTOR};

use super::operands::general;
use super::program::{Closer, Leap, Node, Program};
use crate::flags::{status_flags, undefined_after};

type Built<Item = ()> = Result<Item, IcedError>;

/// A program that ends in `int3`, the cheapest trap in a virtual machine, which stops it at a last `ud2`.
pub struct Assembled {
    pub start: u64,
    pub bytes: Vec<u8>,
    /// Each instruction's address, and the flags that are undefined before it.
    pub instructions: Vec<(u64, u64)>,
}

impl Assembled {
    pub fn new(program: &Program, start: u64) -> Built<Assembled> {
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

/// A 32-bit displacement that ends at this offset and awaits its target, and the flags that are undefined on its way.
#[must_use]
struct Forward(usize, u64);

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

    fn emit(&mut self, instruction: Instruction) -> Built {
        self.emit_after(&[], instruction)
    }

    fn emit_after(&mut self, prefixes: &[u8], instruction: Instruction) -> Built {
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

    fn define(&mut self, flags: u64) -> Built {
        if self.undefined & flags == 0 {
            return Ok(());
        }
        let [left, right, ..] = self.program.roles.data.map(|number| general(number, 8));
        self.emit(Instruction::with2(Code::Cmp_r64_rm64, left, right)?)
    }

    fn forward(&mut self, instruction: Instruction) -> Built<Forward> {
        self.emit(instruction)?;
        Ok(Forward(self.code.bytes.len(), self.undefined))
    }

    fn aim(&mut self, Forward(end, undefined): Forward, target: u64) {
        let displacement = target.wrapping_sub(self.code.start + end as u64) as u32;
        self.code.bytes[end - 4..end].copy_from_slice(&displacement.to_le_bytes());
        self.undefined |= undefined;
    }

    fn land(&mut self, forward: Forward) {
        self.aim(forward, self.here());
    }

    /// One with only a short form goes by way of a jump.
    fn branch(&mut self, code: Code) -> Built<Forward> {
        if code.is_jcc_near() || code.is_jmp_near() || code.is_call_near() {
            return self.forward(Instruction::with_branch(code, self.here())?);
        }
        self.emit(Instruction::with_branch(code, self.here())?)?;
        self.code.bytes.last_mut().into_iter().for_each(|displacement| *displacement = 2);
        self.emit(Instruction::with_branch(Code::Jmp_rel8_64, self.here() + 7)?)?;
        self.branch(Code::Jmp_rel32_64)
    }

    fn leap(&mut self, leap: Leap, calls: bool) -> Built<Forward> {
        let (direct, indirect) =
            if calls { (Code::Call_rel32_64, Code::Call_rm64) } else { (Code::Jmp_rel32_64, Code::Jmp_rm64) };
        if leap == Leap::Direct {
            return self.branch(direct);
        }
        let (scratch, push) = (general(self.program.roles.scratch, 8), |value: u16| {
            Instruction::with1(Code::Pushq_imm8, i32::from(value))
        });
        if leap == Leap::InterruptReturn {
            self.emit(Instruction::with2(Code::Mov_r64_rm64, scratch, Register::RSP)?)?;
            self.emit(push(STACK_SELECTOR)?)?;
            self.emit(Instruction::with1(Code::Push_r64, scratch)?)?;
            self.emit(Instruction::with(Code::Pushfq))?;
        }
        if matches!(leap, Leap::InterruptReturn | Leap::FarReturn) {
            self.emit(push(CODE_SELECTOR)?)?;
        }
        let anywhere = MemoryOperand::with_base_displ(Register::RIP, self.here() as i64);
        let target = self.forward(Instruction::with2(Code::Lea_r64_m, scratch, anywhere)?)?;
        let below = MemoryOperand::with_base_displ(Register::RSP, -8);
        let rest = match leap {
            Leap::Direct | Leap::ThroughRegister => vec![Instruction::with1(indirect, scratch)?],
            Leap::ThroughMemory => {
                vec![Instruction::with2(Code::Mov_rm64_r64, below, scratch)?, Instruction::with1(indirect, below)?]
            }
            Leap::Return => vec![Instruction::with1(Code::Push_r64, scratch)?, Instruction::with(Code::Retnq)],
            Leap::FarReturn => vec![Instruction::with1(Code::Push_r64, scratch)?, Instruction::with(Code::Retfq)],
            Leap::InterruptReturn => vec![Instruction::with1(Code::Push_r64, scratch)?, Instruction::with(Code::Iretq)],
        };
        rest.into_iter().try_for_each(|instruction| self.emit(instruction))?;
        Ok(target)
    }

    fn nodes(&mut self, nodes: &[Node]) -> Built {
        nodes.iter().try_for_each(|node| self.node(node))
    }

    fn node(&mut self, node: &Node) -> Built {
        match node {
            Node::Step(pieces) => {
                pieces.iter().try_for_each(|piece| self.emit_after(&piece.prefixes, piece.instruction))?
            }
            Node::If { skip, leap, arms: [first, second] } => {
                let mut pending = self.branch(*skip)?;
                self.nodes(first)?;
                if !second.is_empty() || *leap != Leap::Direct {
                    let skipped = std::mem::replace(&mut pending, self.leap(*leap, false)?);
                    self.undefined = 0;
                    self.land(skipped);
                    self.nodes(second)?;
                }
                self.land(pending);
            }
            Node::Loop { counter, rounds, closer, body } => self.counted_loop(*counter, *rounds, *closer, body)?,
            Node::Call { leap, body } => {
                let entry = self.leap(*leap, true)?;
                // Where the call returns to, the flags are those of the body's end.
                let (returned, Forward(over, _)) = (self.code.instructions.len(), self.branch(Code::Jmp_rel32_64)?);
                self.land(entry);
                self.nodes(body)?;
                self.emit(Instruction::with(Code::Retnq))?;
                self.code.instructions[returned].1 = self.undefined;
                self.land(Forward(over, 0));
            }
        }
        Ok(())
    }

    fn counted_loop(&mut self, counter: u8, rounds: u32, closer: Closer, body: &[Node]) -> Built {
        let (narrow, wide) = (general(counter, 4), general(counter, 8));
        self.emit(Instruction::with2(Code::Mov_r32_imm32, narrow, rounds)?)?;
        let (head, defined_at_head) = (self.here(), flag::STATUS & !self.undefined);
        self.nodes(body)?;
        let (update, code) = match closer {
            Closer::Decrement => {
                self.define(defined_at_head & flag::CARRY)?;
                (vec![Instruction::with1(Code::Dec_rm32, narrow)?], Code::Jne_rel32_64)
            }
            Closer::Subtract => (vec![Instruction::with2(Code::Sub_rm64_imm8, wide, 1)?], Code::Jg_rel32_64),
            Closer::Compare => {
                let less = Instruction::with2(Code::Lea_r64_m, wide, MemoryOperand::with_base_displ(wide, -1))?;
                (vec![less, Instruction::with2(Code::Cmp_rm32_imm8, narrow, 0)?], Code::Ja_rel32_64)
            }
            Closer::Instruction(code) => {
                self.define(defined_at_head)?;
                (Vec::new(), code)
            }
        };
        update.into_iter().try_for_each(|instruction| self.emit(instruction))?;
        let back = self.branch(code)?;
        self.aim(back, head);
        Ok(())
    }
}
