//! Proves that no speculative load goes unchecked.
//!
//! An advanced load needs a check of its own register. Any other is also covered by a check of something that its NaT bit
//! would reach. A pipelined kernel is followed, from its prologue too, for as many iterations as it has stages.

use plait_frontend::ir::speculation::StoreBufferUse;
use plait_frontend::ir::{Access, Bank, Class, Op, Opcode, Reg, Rotation, Target};

use crate::Translation;
use crate::dependence::{ends_trace, is_commit_point};
use crate::registers::RegSet;

/// The indices of the speculative loads whose failure no later operation of their trace would notice, and of the
/// speculative stores that none confirms.
pub fn unchecked_loads(translation: &Translation) -> Vec<usize> {
    let mut unchecked = Vec::new();
    for (number, trace) in translation.code.traces.iter().enumerate() {
        let (ops, kernel) = (translation.code.ops_of(trace), kernel_after(translation, number));
        // If not, its guards are stage predicates, under which a load's users are sure to follow it.
        let has_own_guards = ops.iter().flat_map(Op::writes).any(|reg| reg.bank() == Bank::Predicate);
        for (index, load) in ops.iter().enumerate() {
            let later = ops[index + 1..].iter().chain(kernel.clone().into_iter().flatten());
            let count = |ops: &[Op], usage| ops.iter().filter(|op| StoreBufferUse::of(op) == Some(usage)).count();
            let is_unchecked = match load.access {
                Access::Speculative if load.stores() => {
                    count(&ops[..=index], StoreBufferUse::Enter) > count(ops, StoreBufferUse::Confirm)
                }
                Access::Speculative | Access::SpeculativeAdvanced | Access::Advanced => {
                    !is_checked(load, later, has_own_guards)
                }
                _ => false,
            };
            if is_unchecked {
                unchecked.push(trace.ops.start as usize + index);
            }
        }
    }
    unchecked
}

/// The rounds of the kernel that a trace ends by going to: its own, or the one whose prologue it is.
fn kernel_after(translation: &Translation, trace: usize) -> Option<impl Iterator<Item = &Op> + Clone> {
    let code = &translation.code;
    let next = match code.ops_of(&code.traces[trace]).last().filter(|op| ends_trace(op)).map(|op| op.exit) {
        None => trace + 1,
        Some(exit) if let Target::Trace(next) = code[exit?].target => next.0 as usize,
        Some(_) => return None,
    };
    let stages = translation.schedules.get(next)?.pipeline?.stages as usize;
    Some(std::iter::repeat_n(code.ops_of(&code.traces[next]), stages).flatten())
}

fn is_checked<'a>(load: &Op, later: impl Iterator<Item = &'a Op>, has_own_guards: bool) -> bool {
    let is_advanced = load.access != Access::Speculative;
    // The registers whose check would notice that the load has failed.
    let mut carriers = RegSet::default();
    carriers.extend(load.dst.reg());
    for op in later {
        let checked = match (op.opcode, op.access) {
            (Opcode::CheckAlat, _) => op.a.reg(),
            (Opcode::CheckNat, _) if !is_advanced => op.a.reg(),
            (_, Access::Check) if is_advanced => op.dst.reg(),
            _ => None,
        };
        if checked.is_some_and(|reg| carriers.contains(reg)) {
            return true;
        }
        let is_user = op.reads().any(|reg| carriers.contains(reg));
        if is_user && is_commit_point(op) && op.class() != Class::Check {
            return false;
        }
        let inherits = is_user && !is_advanced && !(has_own_guards && op.guard.is_some());
        for reg in op.writes() {
            if inherits {
                carriers.insert(reg);
            } else {
                carriers.remove(reg);
            }
        }
        if let Some(rotation) = Rotation::of(op) {
            let moved: Vec<Reg> =
                rotation.moves().filter(|&(_, from)| carriers.contains(from)).map(|(to, _)| to).collect();
            carriers = RegSet::default();
            carriers.extend(moved);
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use plait_frontend::features::Features;
    use plait_frontend::form::{BlockCounts, RegionBuilder};
    use plait_frontend::lift::LiftOptions;

    use crate::machine::Machine;
    use crate::{Hints, Techniques, Translation, Translator};

    /// The loop's head is far hotter than anything else, apart from an arm at 10 and its join.
    struct LoopAtZero;

    impl BlockCounts for LoopAtZero {
        fn count(&self, address: u64) -> u32 {
            match address {
                0 | 15 => 1000,
                10 => 500,
                _ => 10,
            }
        }

        fn is_optimised(&self, _address: u64) -> bool {
            false
        }
    }

    /// In `mov r9d, [a]; or esi, [b]; dec ebp; xor r9d, ebp`, the NaT of `[b]` would reach R9 only through dead flags.
    #[test]
    fn a_check_does_not_rely_on_flags_that_are_pruned() {
        let code: &[u8] = b"\xc1\xed\x00\x44\x33\xcd\x44\x8b\x0d\x4d\xc3\x1f\x00\x0b\x35\x43\xc3\x1f\x00\xff\xcd\
            \x66\x41\x0f\xb3\xf7\x4d\x8b\xff\x42\x8d\x74\xf9\xff\x44\x33\xcd\x4d\x8d\x64\x24\xff\x41\x83\xfc\x00\
            \x0f\x87\xcc\xff\xff\xff\xc3";
        let translation = optimised(code);
        assert!(translation.counts().speculative_loads >= 2);
        assert!(super::unchecked_loads(&translation).is_empty());
    }

    /// In `pabsb xmm12, [a]; jbe over; vcvtpd2dq xmm12, xmm12; over:`, the conversion has a guard and so may not pass a NaT on.
    #[test]
    fn a_check_does_not_rely_on_a_guarded_operation() {
        let translation =
            optimised(b"\x66\x45\x0f\x38\x1c\x64\xc5\xe0\x76\x05\xc4\x41\x7b\xe6\xe4\x49\x83\xef\x01\x7f\xeb\xc3");
        assert!(translation.code.ops.iter().any(|op| op.guard.is_some() && op.access == super::Access::Speculative));
        assert!(super::unchecked_loads(&translation).is_empty());
    }

    fn optimised(code: &[u8]) -> Translation {
        let mut translation = Translation::default();
        let builder = &mut RegionBuilder::new(LiftOptions { features: Features::V3 });
        builder.region(&mut (0, code), &LoopAtZero, 0, &mut translation.code);
        Translator::new(Machine::named("itanium2").unwrap(), Techniques::ALL)
            .optimise(&mut translation, &Hints::default());
        translation
    }
}
