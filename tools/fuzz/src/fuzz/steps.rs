//! Surrounds a drawn instruction with what it needs: pointers that stay near the arena, prefixes, and its
//! [constraints](super::constraints).

use iced_x86::{Code, Encoder, Instruction, MemoryOperand, Mnemonic, OpAccess, OpKind, Register};

use super::assemble::EncodeResult;
use super::operands::general;
use super::program::{Generator, PrefixedInstruction, RSP};
use super::values::{self, percent, pick};

/// ES, CS, SS and DS.
const IGNORED_SEGMENT_PREFIXES: [u8; 4] = [0x26, CS_PREFIX, 0x36, 0x3e];
const CS_PREFIX: u8 = 0x2e;
const LOCK_PREFIX: u8 = 0xf0;

/// A drawn instruction, and what runs before and after it.
pub struct Fragment {
    pub before: Vec<Instruction>,
    pub main: Instruction,
    pub after: Vec<Instruction>,
}

pub fn fixed(address: u64) -> MemoryOperand {
    MemoryOperand::with_base_displ(Register::RIP, address as i64)
}

pub fn has_memory(instruction: &Instruction) -> bool {
    instruction.op_kinds().any(|kind| kind == OpKind::Memory)
}

impl Generator<'_> {
    /// None if this draw cannot be encoded, or may not stand here.
    pub fn step(&mut self, code: Code) -> Option<Vec<PrefixedInstruction>> {
        let mut fragment = Fragment { before: Vec::new(), main: self.instruction(code), after: Vec::new() };
        self.set_implied_pointers(&mut fragment).ok()?;
        self.add_prefixes(&mut fragment).ok()?;
        self.constrain(&mut fragment).ok()?;
        Encoder::new(64).encode(&fragment.main, self.arena.code().start).ok()?;
        self.restore_roles(&mut fragment)?;
        let plain = PrefixedInstruction::from;
        let main = PrefixedInstruction { prefixes: self.needless_prefixes(&fragment.main), instruction: fragment.main };
        Some(
            fragment.before.into_iter().map(plain).chain([main]).chain(fragment.after.into_iter().map(plain)).collect(),
        )
    }

    /// Moves a pointer or the index as programs do, so that addresses depend on earlier work.
    pub fn pointer_step(&mut self) -> Option<Vec<PrefixedInstruction>> {
        let [pointer, other] = [(); 2].map(|()| general(pick(self.rng, &self.roles.pointers), 8));
        let index = general(self.roles.index, 8);
        let stride = pick(self.rng, &[-32, -16, -8, 1, 4, 8, 16, 32]);
        let with = |code, register, constant: i32| Instruction::with2(code, register, constant);
        let instructions = match self.rng.u8(..6) {
            0 => vec![with(Code::Add_rm64_imm8, pointer, stride)],
            1 => {
                vec![Instruction::with2(Code::Lea_r64_m, pointer, MemoryOperand::with_base_displ(other, stride.into()))]
            }
            2 => vec![Instruction::with2(pick(self.rng, &[Code::Mov_r64_rm64, Code::Cmove_r64_rm64]), pointer, other)],
            3 => vec![with(Code::Add_rm64_imm8, index, 1)],
            4 => vec![
                Instruction::with2(Code::Mov_r64_rm64, index, MemoryOperand::with_base(other)),
                with(Code::And_rm64_imm8, index, 0x1c),
            ],
            _ => vec![
                Instruction::with2(Code::Lea_r64_m, pointer, fixed(self.arena.pointer_table())),
                Instruction::with2(
                    Code::Mov_r64_rm64,
                    pointer,
                    MemoryOperand::with_base_index_scale(pointer, index, 8),
                ),
            ],
        };
        instructions.into_iter().map(|built| built.ok().map(PrefixedInstruction::from)).collect()
    }

    fn set_implied_pointers(&mut self, fragment: &mut Fragment) -> EncodeResult {
        use OpKind::*;
        let mut implied = Vec::new();
        for kind in fragment.main.op_kinds() {
            match kind {
                MemorySegESI | MemorySegRSI => implied.push(iced_x86::Register::RSI),
                MemorySegEDI | MemorySegRDI | MemoryESEDI | MemoryESRDI => implied.push(iced_x86::Register::RDI),
                Memory if fragment.main.mnemonic() == Mnemonic::Xlatb => implied.push(iced_x86::Register::RBX),
                _ => {}
            }
        }
        for register in implied {
            let pointer = general(pick(self.rng, &self.roles.pointers), 8);
            let near = MemoryOperand::with_base_displ(pointer, self.rng.i64(-20..20));
            // With 32-bit pointers, Intel clears their upper halves before the first element, and AMD after it.
            let is_narrow = fragment.main.op_kinds().any(|kind| matches!(kind, MemorySegESI | MemoryESEDI));
            let (code, register) =
                if is_narrow { (Code::Lea_r32_m, register.full_register32()) } else { (Code::Lea_r64_m, register) };
            fragment.before.push(Instruction::with2(code, register, near)?);
        }
        Ok(())
    }

    fn add_prefixes(&mut self, Fragment { before, main, .. }: &mut Fragment) -> EncodeResult {
        let form = main.op_code();
        if main.is_string_instruction() && percent(self.rng, 70) {
            if form.can_use_repne_prefix() && self.rng.bool() {
                main.set_has_repne_prefix(true)
            } else {
                main.set_has_rep_prefix(true)
            }
            before.push(Instruction::with2(
                Code::Mov_r32_imm32,
                Register::ECX,
                self.rng.u32(..5) * self.rng.u32(1..10),
            )?);
        }
        if form.can_use_lock_prefix()
            && has_memory(main)
            && (main.mnemonic() == Mnemonic::Xchg || percent(self.rng, 12))
        {
            main.set_has_lock_prefix(self.rng.bool() || main.mnemonic() != Mnemonic::Xchg);
            // A lock across two cache lines stalls the whole machine.
            self.fix_address(main, 16);
        }
        Ok(())
    }

    /// Segment prefixes that 64-bit mode ignores, which may make the instruction too long, or a lock that makes it invalid.
    fn needless_prefixes(&mut self, main: &Instruction) -> Vec<u8> {
        match self.rng.u16(..1000) {
            // On some processors these undo FS and GS.
            0..15 if !main.has_segment_prefix() => {
                vec![pick(self.rng, &IGNORED_SEGMENT_PREFIXES); self.rng.usize(1..4)]
            }
            // AMD does not count the operands of `ud0` and `ud1` in their length.
            15 | 16 if !main.has_segment_prefix() && !matches!(main.mnemonic(), Mnemonic::Ud0 | Mnemonic::Ud1) => {
                vec![CS_PREFIX; self.rng.usize(8..15)]
            }
            // AMD accepts a lock on `verw`.
            17 if !main.op_code().can_use_lock_prefix()
                && !main.is_privileged()
                && main.mnemonic() != Mnemonic::Verw =>
            {
                vec![LOCK_PREFIX]
            }
            _ => Vec::new(),
        }
    }

    /// Moves the memory operand to a known multiple of `alignment`, and returns that address.
    pub fn fix_address(&mut self, main: &mut Instruction, alignment: i64) -> u64 {
        let address = self.arena.hot_address().wrapping_add_signed(alignment * self.rng.i64(-3..3));
        main.set_segment_prefix(Register::None);
        main.set_memory_base(Register::RIP);
        main.set_memory_index(Register::None);
        main.set_memory_index_scale(1);
        main.set_memory_displ_size(8);
        main.set_memory_displacement64(address);
        address
    }

    /// If the step writes a register that has a role, stores that result and gives the register a fit value again.
    fn restore_roles(&mut self, fragment: &mut Fragment) -> Option<()> {
        let main = fragment.main;
        let mut written = 0u16;
        for instruction in fragment.before.iter().chain([&main]) {
            for used in self.info.info(instruction).used_registers().iter().filter(|used| used.register().is_gpr()) {
                let is_read_only = matches!(used.access(), OpAccess::Read | OpAccess::CondRead);
                written |= u16::from(!is_read_only) << used.register().full_register().number();
            }
        }
        if written & self.frozen != 0 {
            return None;
        }
        let names_rsp = main.op0_register().is_gpr() && main.op0_register().full_register() == Register::RSP;
        // Vendors differ on how much `enter` has stored when it runs off the stack.
        if main.is_stack_instruction() && !names_rsp && main.mnemonic() != Mnemonic::Enter {
            written &= !(1 << RSP);
        }
        let [first, second] = self.roles.pointers;
        let hot_address = self.arena.hot_address();
        let index = values::index(self.rng) as u64;
        let fit = [
            (first, hot_address),
            (second, hot_address - 32),
            (self.roles.index, index),
            (RSP, self.arena.stack_pointer()),
        ];
        for (number, value) in fit.into_iter().filter(|(number, _)| written >> number & 1 == 1) {
            let register = general(number, 8);
            let record = self.arena.data().start + 512 + 8 * self.rng.u64(..32);
            fragment.after.push(Instruction::with2(Code::Mov_rm64_r64, fixed(record), register).ok()?);
            fragment.after.push(Instruction::with2(Code::Mov_r64_imm64, register, value).ok()?);
        }
        Some(())
    }
}
