//! Instructions that use none of the program's data: nops, prefetches, fences, the time stamp and random numbers.

use iced_x86::{Mnemonic, OpKind};

use super::{LiftResult, Lifter, NOT_LIFTED, merging};
use crate::features::Feature;
use crate::ir::{Op, Opcode, Size};

impl Lifter<'_> {
    pub(super) fn hints(&mut self) -> LiftResult {
        use Mnemonic::*;
        let bare = |opcode| Op::new(opcode, Size::B64);
        match self.instruction.mnemonic() {
            // All but the first two are nops on a processor that lacks them.
            Nop | Reservednop | Endbr32 | Endbr64 | Rdsspd | Rdsspq | Cldemote | Prefetchit0 | Prefetchit1 => {}
            Prefetch | Prefetchw | Prefetchwt1 | Prefetchnta | Prefetcht0 | Prefetcht1 | Prefetcht2 => {
                if self.instruction.op0_kind() == OpKind::Memory {
                    self.operand(0);
                    self.emit(bare(Opcode::Prefetch).at(self.address));
                }
            }
            Pause => self.emit(bare(Opcode::Pause)),
            Mfence => self.emit(bare(Opcode::Fence)),
            Lfence => self.emit(bare(Opcode::LoadFence)),
            Sfence => self.emit(bare(Opcode::StoreFence)),
            Rdtsc => self.emit(bare(Opcode::ReadClock)),
            Rdtscp => {
                self.require(Feature::Rdtscp)?;
                self.emit(bare(Opcode::ReadClockAndProcessor));
            }
            Rdrand => self.random(Feature::Rdrand, Opcode::Random)?,
            Rdseed => self.random(Feature::Rdseed, Opcode::RandomSeed)?,
            _ => return NOT_LIFTED,
        }
        Ok(())
    }

    fn random(&mut self, feature: Feature, opcode: Opcode) -> LiftResult {
        self.require(feature)?;
        let dst = self.operand(0);
        self.emit(merging(Op::new(opcode, self.size(0)).to(dst)));
        Ok(())
    }
}
