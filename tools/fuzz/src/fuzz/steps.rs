//! Surrounds a drawn instruction with what it needs: pointers that stay near the arena, operands that it accepts, and
//! stores over whatever it writes that the manuals leave to the model.

use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand, Mnemonic, OpAccess, OpKind, Register};
use plait_frontend::ir::flag;
use plait_frontend::state::{CODE_SELECTOR, STACK_SELECTOR};

use super::operands::general;
use super::program::{Generator, Piece, RSP};
use super::values::{self, percent, pick};

type Built<Item = ()> = Result<Item, IcedError>;

/// A drawn instruction, and what runs before and after it.
struct Draft {
    before: Vec<Instruction>,
    main: Instruction,
    after: Vec<Instruction>,
}

fn memory_of(instruction: &Instruction) -> MemoryOperand {
    MemoryOperand::new(
        instruction.memory_base(),
        instruction.memory_index(),
        instruction.memory_index_scale(),
        instruction.memory_displacement64() as i64,
        instruction.memory_displ_size(),
        false,
        instruction.segment_prefix(),
    )
}

fn fixed(address: u64) -> MemoryOperand {
    MemoryOperand::with_base_displ(Register::RIP, address as i64)
}

fn has_memory(instruction: &Instruction) -> bool {
    instruction.op_kinds().any(|kind| kind == OpKind::Memory)
}

impl Generator<'_> {
    /// None if this draw cannot be encoded, or may not stand here.
    pub fn step(&mut self, code: Code) -> Option<Vec<Piece>> {
        let mut draft = Draft { before: Vec::new(), main: self.instruction(code), after: Vec::new() };
        self.aim_implied_pointers(&mut draft).ok()?;
        self.add_prefixes(&mut draft).ok()?;
        self.constrain(&mut draft).ok()?;
        Encoder::new(64).encode(&draft.main, self.arena.code().start).ok()?;
        self.mend_roles(&mut draft)?;
        let plain = |instruction| Piece { prefixes: Vec::new(), instruction };
        let main = Piece { prefixes: self.needless_prefixes(&draft.main), instruction: draft.main };
        Some(draft.before.into_iter().map(plain).chain([main]).chain(draft.after.into_iter().map(plain)).collect())
    }

    /// Moves a pointer or the index as programs do, so that addresses depend on earlier work.
    pub fn pointer_step(&mut self) -> Option<Vec<Piece>> {
        let [pointer, other] = [(); 2].map(|()| general(pick(self.rng, &self.roles.pointers), 8));
        let (index, stride) = (general(self.roles.index, 8), pick(self.rng, &[-32, -16, -8, 1, 4, 8, 16, 32]));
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
        instructions.into_iter().map(|built| Some(Piece { prefixes: Vec::new(), instruction: built.ok()? })).collect()
    }

    fn aim_implied_pointers(&mut self, draft: &mut Draft) -> Built {
        use OpKind::*;
        let mut implied = Vec::new();
        for kind in draft.main.op_kinds() {
            match kind {
                MemorySegESI | MemorySegRSI => implied.push(iced_x86::Register::RSI),
                MemorySegEDI | MemorySegRDI | MemoryESEDI | MemoryESRDI => implied.push(iced_x86::Register::RDI),
                Memory if draft.main.mnemonic() == Mnemonic::Xlatb => implied.push(iced_x86::Register::RBX),
                _ => {}
            }
        }
        for register in implied {
            let pointer = general(pick(self.rng, &self.roles.pointers), 8);
            let near = MemoryOperand::with_base_displ(pointer, self.rng.i64(-20..20));
            draft.before.push(Instruction::with2(Code::Lea_r64_m, register, near)?);
        }
        Ok(())
    }

    fn add_prefixes(&mut self, Draft { before, main, .. }: &mut Draft) -> Built {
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
                vec![pick(self.rng, &[0x26, 0x2e, 0x36, 0x3e]); self.rng.usize(1..4)]
            }
            // AMD does not count the operands of `ud0` and `ud1` in their length.
            15 | 16 if !main.has_segment_prefix() && !matches!(main.mnemonic(), Mnemonic::Ud0 | Mnemonic::Ud1) => {
                vec![0x2e; self.rng.usize(8..15)]
            }
            // AMD accepts a lock on `verw`.
            17 if !main.op_code().can_use_lock_prefix()
                && !main.is_privileged()
                && main.mnemonic() != Mnemonic::Verw =>
            {
                vec![0xf0]
            }
            _ => Vec::new(),
        }
    }

    /// Moves the memory operand to a known multiple of `alignment`, and returns that address.
    fn fix_address(&mut self, main: &mut Instruction, alignment: i64) -> u64 {
        let address = self.arena.focus().wrapping_add_signed(alignment * self.rng.i64(-3..3));
        main.set_segment_prefix(Register::None);
        main.set_memory_base(Register::RIP);
        main.set_memory_index(Register::None);
        main.set_memory_index_scale(1);
        main.set_memory_displ_size(8);
        main.set_memory_displacement64(address);
        address
    }

    /// Puts `value` in the low 16 bits of the last operand, or on the stack if that is where the instruction looks.
    fn supply(draft: &mut Draft, value: u16) -> Built {
        let (main, value) = (&draft.main, i32::from(value));
        draft.before.push(match main.op_register(main.op_count() - 1) {
            Register::None => Instruction::with2(Code::Mov_rm16_imm16, memory_of(main), value)?,
            Register::FS | Register::GS => Instruction::with1(Code::Pushq_imm32, value)?,
            register => Instruction::with2(Code::Mov_r16_imm16, general(register.number() as u8, 2), value)?,
        });
        Ok(())
    }

    fn constrain(&mut self, draft: &mut Draft) -> Built {
        use Mnemonic::*;
        let Draft { before, main, .. } = draft;
        let selector =
            pick(self.rng, &[0, STACK_SELECTOR, STACK_SELECTOR, STACK_SELECTOR, CODE_SELECTOR, 0x18, 0x1234]);
        match main.mnemonic() {
            // Otherwise nearly every division would overflow.
            Div | Idiv if percent(self.rng, 90) => before.push(match main.code() {
                Code::Div_rm8 | Code::Idiv_rm8 => Instruction::with2(Code::Movzx_r32_rm8, Register::EAX, Register::AL)?,
                _ => Instruction::with2(Code::Mov_r32_imm32, Register::EDX, 0)?,
            }),
            Bt | Bts | Btr | Btc if has_memory(main) && main.op1_kind() == OpKind::Register => {
                main.set_op1_register(general(self.roles.index, main.op1_register().size()));
            }
            // The result is undefined for a count above the size.
            Shld | Shrd if main.op1_register().is_gpr16() => match main.op2_kind() {
                OpKind::Register => before.push(Instruction::with2(Code::And_rm8_imm8, Register::CL, 15)?),
                _ => main.set_immediate8(main.immediate8() & 15),
            },
            Enter | Leave => {
                if main.mnemonic() == Enter {
                    main.set_immediate16(self.rng.u16(..64));
                    main.set_immediate8_2nd(main.immediate8_2nd() & 0xe3);
                }
                before.push(Instruction::with2(
                    Code::Lea_r64_m,
                    Register::RBP,
                    MemoryOperand::with_base_displ(Register::RSP, 24),
                )?);
            }
            // Alignment checking would stay on in the handler that ends the native run.
            Popf | Popfq => {
                let never = flag::ALIGNMENT_CHECK | if percent(self.rng, 80) { flag::TRAP } else { 0 };
                before.push(Instruction::with1(Code::Pushq_imm32, self.rng.i32(..) & !never as i32)?);
            }
            // That one is a system call.
            Int if main.immediate8() == 0x80 => main.set_immediate8(3),
            Ldmxcsr | Vldmxcsr if percent(self.rng, 95) => {
                before.push(Instruction::with2(Code::Mov_rm32_imm32, memory_of(main), values::mxcsr(self.rng))?);
            }
            Fldcw if percent(self.rng, 80) => Self::supply(draft, values::x87_control(self.rng))?,
            Lsl | Lar | Verr | Verw => Self::supply(draft, selector)?,
            // Vendors differ on whether a null selector clears the base.
            Mov | Pop if main.op0_register().is_segment_register() => Self::supply(draft, selector.max(0x18))?,
            Lfs | Lgs | Lss => {
                let offset = self.fix_address(main, 8) + main.memory_size().size() as u64 - 2;
                before.push(Instruction::with2(Code::Mov_rm16_imm16, fixed(offset), u32::from(selector.max(0x18)))?);
            }
            Wrfsbase | Wrgsbase => {
                let usual = if main.mnemonic() == Wrfsbase { self.arena.focus() } else { values::GS_BASE };
                let base = if percent(self.rng, 5) { 1 << 62 } else { usual + 32 * self.rng.u64(..3) };
                before.push(Instruction::with2(Code::Mov_r64_imm64, main.op0_register().full_register(), base)?);
            }
            Fnstenv | Fnsave | Fxsave | Fxsave64 | Xsave | Xsave64 => self.save_state(draft)?,
            Fxrstor | Fxrstor64 | Xrstor | Xrstor64 => self.restore_state(draft)?,
            _ if main.is_vsib() => {
                // Keeps the sign and a few bits of each index.
                let (index, is_wide) = (Register::YMM0 + main.memory_index().number() as u32, main.is_vsib64());
                let shift = if is_wide { Code::VEX_Vpsrlq_ymm_ymm_imm8 } else { Code::VEX_Vpsrad_ymm_ymm_imm8 };
                before.push(Instruction::with3(shift, index, index, if is_wide { 59 } else { 27 })?);
            }
            _ => {}
        }
        Ok(())
    }

    /// Asks for some of the components that the guest's CPU has; the host's may have more.
    fn request_components(&mut self, before: &mut Vec<Instruction>) -> Built {
        before.push(Instruction::with2(Code::Mov_r32_imm32, Register::EAX, self.rng.u32(..8))?);
        before.push(Instruction::with2(Code::Mov_r32_imm32, Register::EDX, 0)?);
        Ok(())
    }

    /// Models differ on when they record the x87's last opcode, data pointer and selectors, and on which components
    /// `xsave` reports as being in their initial state.
    fn save_state(&mut self, Draft { before, main, after }: &mut Draft) -> Built {
        let alignment = if percent(self.rng, 4) { 8 } else { 64 };
        let area = self.fix_address(main, alignment);
        let mut cleared = match (main.mnemonic(), main.memory_size().size()) {
            (Mnemonic::Fnstenv | Mnemonic::Fnsave, 14 | 94) => vec![8, 10, 12],
            (Mnemonic::Fnstenv | Mnemonic::Fnsave, _) => vec![16, 18, 20, 22, 24, 26],
            _ => vec![6, 16, 18, 20, 22],
        };
        if matches!(main.mnemonic(), Mnemonic::Fxsave | Mnemonic::Xsave) {
            cleared.extend([12, 14]);
        }
        if matches!(main.mnemonic(), Mnemonic::Xsave | Mnemonic::Xsave64) {
            self.request_components(before)?;
            cleared.push(512);
        }
        for offset in cleared {
            after.push(Instruction::with2(Code::Mov_rm16_imm16, fixed(area + offset), 0)?);
        }
        Ok(())
    }

    /// Usually makes MXCSR, the header and the instruction pointer valid, and leaves the rest as it is.
    fn restore_state(&mut self, Draft { before, main, .. }: &mut Draft) -> Built {
        let area = self.fix_address(main, 64);
        let mut words = vec![(8, self.rng.i32(0..)), (24, values::mxcsr(self.rng) as i32)];
        if matches!(main.mnemonic(), Mnemonic::Xrstor | Mnemonic::Xrstor64) {
            self.request_components(before)?;
            words
                .extend([(512, self.rng.i32(0..8))].into_iter().chain((520..576).step_by(8).map(|offset| (offset, 0))));
        }
        if percent(self.rng, 5) {
            words.push((pick(self.rng, &[24, 512, 520]), -1));
        }
        for (offset, value) in words {
            before.push(Instruction::with2(Code::Mov_rm64_imm32, fixed(area + offset), value)?);
        }
        Ok(())
    }

    /// If the step writes a register that has a role, stores that result and gives the register a fit value again.
    fn mend_roles(&mut self, draft: &mut Draft) -> Option<()> {
        let main = draft.main;
        let mut written = 0u16;
        for instruction in draft.before.iter().chain([&main]) {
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
        let ([first, second], focus) = (self.roles.pointers, self.arena.focus());
        let index = values::index(self.rng) as u64;
        let fit = [(first, focus), (second, focus - 32), (self.roles.index, index), (RSP, self.arena.stack_pointer())];
        for (number, value) in fit.into_iter().filter(|(number, _)| written >> number & 1 == 1) {
            let (register, record) = (general(number, 8), self.arena.data().start + 512 + 8 * self.rng.u64(..32));
            draft.after.push(Instruction::with2(Code::Mov_rm64_r64, fixed(record), register).ok()?);
            draft.after.push(Instruction::with2(Code::Mov_r64_imm64, register, value).ok()?);
        }
        Some(())
    }
}
