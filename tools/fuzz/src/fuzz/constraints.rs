//! What particular instructions need: operands that they accept, and stores over whatever they write that the manuals
//! leave to the model.

use iced_x86::{Code, EncodingKind, Instruction, MemoryOperand, Mnemonic, OpKind, Register};
use plait_frontend::ir::flag;
use plait_frontend::state::{CODE_SELECTOR, STACK_SELECTOR};

use super::assemble::EncodeResult;
use super::operands::general;
use super::program::Generator;
use super::steps::{Fragment, fixed, has_memory};
use super::values::{self, percent, pick};

const SYSCALL_VECTOR: u8 = 0x80;
const BREAKPOINT_VECTOR: u8 = 3;
/// One that user code may not load, and one beyond the descriptor table.
const KERNEL_DATA_SELECTOR: u16 = 0x18;
const INVALID_SELECTOR: u16 = 0x1234;

/// Offsets in the area of `fxsave` and `xsave`.
const INSTRUCTION_POINTER: u64 = 8;
const MXCSR: u64 = 24;
const XSTATE_BV: u64 = 512;
const XCOMP_BV: u64 = 520;
const HEADER_END: u64 = 576;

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

impl Generator<'_> {
    /// Puts `value` in the low 16 bits of the last operand, or on the stack if that is where the instruction looks.
    fn supply(fragment: &mut Fragment, value: u16) -> EncodeResult {
        let main = &fragment.main;
        let value = i32::from(value);
        fragment.before.push(match main.op_register(main.op_count() - 1) {
            Register::None => Instruction::with2(Code::Mov_rm16_imm16, memory_of(main), value)?,
            Register::FS | Register::GS => Instruction::with1(Code::Pushq_imm32, value)?,
            register => Instruction::with2(Code::Mov_r16_imm16, general(register.number() as u8, 2), value)?,
        });
        Ok(())
    }

    pub fn constrain(&mut self, fragment: &mut Fragment) -> EncodeResult {
        use Mnemonic::*;
        let Fragment { before, main, .. } = fragment;
        let selector = pick(
            self.rng,
            &[0, STACK_SELECTOR, STACK_SELECTOR, STACK_SELECTOR, CODE_SELECTOR, KERNEL_DATA_SELECTOR, INVALID_SELECTOR],
        );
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
            Int if main.immediate8() == SYSCALL_VECTOR => main.set_immediate8(BREAKPOINT_VECTOR),
            Ldmxcsr | Vldmxcsr if percent(self.rng, 95) => {
                before.push(Instruction::with2(Code::Mov_rm32_imm32, memory_of(main), values::mxcsr(self.rng))?);
            }
            Fldcw if percent(self.rng, 80) => Self::supply(fragment, values::x87_control(self.rng))?,
            Lsl | Lar | Verr | Verw => Self::supply(fragment, selector)?,
            // Vendors differ on whether a null selector clears the base.
            Mov | Pop if main.op0_register().is_segment_register() => {
                Self::supply(fragment, selector.max(KERNEL_DATA_SELECTOR))?
            }
            Lfs | Lgs | Lss => {
                let offset = self.fix_address(main, 8) + main.memory_size().size() as u64 - 2;
                before.push(Instruction::with2(
                    Code::Mov_rm16_imm16,
                    fixed(offset),
                    u32::from(selector.max(KERNEL_DATA_SELECTOR)),
                )?);
            }
            Wrfsbase | Wrgsbase => {
                let usual = if main.mnemonic() == Wrfsbase { self.arena.hot_address() } else { values::GS_BASE };
                let base = if percent(self.rng, 5) { 1 << 62 } else { usual + 32 * self.rng.u64(..3) };
                before.push(Instruction::with2(Code::Mov_r64_imm64, main.op0_register().full_register(), base)?);
            }
            // Vendors differ on whether these need alignment.
            Sha1nexte | Sha1msg1 | Sha1msg2 | Sha1rnds4 | Sha256msg1 | Sha256msg2 | Sha256rnds2 if has_memory(main) => {
                self.fix_address(main, 16);
            }
            Fnstenv | Fnsave | Fxsave | Fxsave64 | Xsave | Xsave64 => self.save_state(fragment)?,
            Fxrstor | Fxrstor64 | Xrstor | Xrstor64 => self.restore_state(fragment)?,
            _ if main.is_vsib() => {
                // Keeps the sign and a few bits of each index.
                let is_wide = main.is_vsib64();
                let (first, shift) = match (main.encoding() == EncodingKind::EVEX, is_wide) {
                    (false, false) => (Register::YMM0, Code::VEX_Vpsrad_ymm_ymm_imm8),
                    (false, true) => (Register::YMM0, Code::VEX_Vpsrlq_ymm_ymm_imm8),
                    (true, false) => (Register::ZMM0, Code::EVEX_Vpsrad_zmm_k1z_zmmm512b32_imm8),
                    (true, true) => (Register::ZMM0, Code::EVEX_Vpsraq_zmm_k1z_zmmm512b64_imm8),
                };
                let index = first + main.memory_index().number() as u32;
                before.push(Instruction::with3(shift, index, index, if is_wide { 59 } else { 27 })?);
            }
            _ => {}
        }
        Ok(())
    }

    /// Asks for some of the components that the guest's CPU has; the host's may have more.
    fn request_components(&mut self, before: &mut Vec<Instruction>) -> EncodeResult {
        before.push(Instruction::with2(Code::Mov_r32_imm32, Register::EAX, self.rng.u32(..8))?);
        before.push(Instruction::with2(Code::Mov_r32_imm32, Register::EDX, 0)?);
        Ok(())
    }

    /// Models differ on when they record the x87's last opcode, data pointer and selectors, and on which components
    /// `xsave` reports as being in their initial state.
    fn save_state(&mut self, Fragment { before, main, after }: &mut Fragment) -> EncodeResult {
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
            cleared.push(XSTATE_BV);
        }
        // If the step before has set the trap flag, the program ends here, and not with the fields still to be cleared.
        before.push(Instruction::with(Code::Nopd));
        for offset in cleared {
            after.push(Instruction::with2(Code::Mov_rm16_imm16, fixed(area + offset), 0)?);
        }
        Ok(())
    }

    /// Usually makes MXCSR, the header and the instruction pointer valid, and leaves the rest as it is.
    fn restore_state(&mut self, Fragment { before, main, .. }: &mut Fragment) -> EncodeResult {
        let area = self.fix_address(main, 64);
        let mut words = vec![(INSTRUCTION_POINTER, self.rng.i32(0..)), (MXCSR, values::mxcsr(self.rng) as i32)];
        if matches!(main.mnemonic(), Mnemonic::Xrstor | Mnemonic::Xrstor64) {
            self.request_components(before)?;
            words.push((XSTATE_BV, self.rng.i32(0..8)));
            words.extend((XCOMP_BV..HEADER_END).step_by(8).map(|offset| (offset, 0)));
        }
        if percent(self.rng, 5) {
            words.push((pick(self.rng, &[MXCSR, XSTATE_BV, XCOMP_BV]), -1));
        }
        for (offset, value) in words {
            before.push(Instruction::with2(Code::Mov_rm64_imm32, fixed(area + offset), value)?);
        }
        Ok(())
    }
}
