//! The disassembly that a page holds.

use serde::Serialize;

use crate::render::instructions;
use crate::schema::{Function, Profile, Span};

/// In instructions.
pub(super) const BUDGET: u64 = 100_000;

#[derive(Serialize)]
pub(super) struct Disassembly {
    budget: u64,
    /// For each real function, unless it did not fit, the instructions of each of its spans.
    functions: Vec<Option<Vec<Listed>>>,
}

/// The address and text of each instruction.
type Listed = Vec<(u64, String)>;

/// Takes whole functions, the hottest first.
pub(super) fn hottest(profile: &Profile, budget: u64) -> Disassembly {
    let mut left = budget;
    let if_it_fits = |function: &Function| {
        left = left.checked_sub(function.code.iter().map(|span| u64::from(span.length)).sum())?;
        Some(function.code.iter().map(listed).collect())
    };
    Disassembly { budget, functions: profile.functions.iter().map(if_it_fits).collect() }
}

fn listed(span: &Span) -> Listed {
    instructions::of(span).into_iter().map(|instruction| (instruction.address, instruction.text)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_function_that_does_not_fit_leaves_room_for_the_next() {
        let nops = |length| Span { length, count: 1, bytes: "90".repeat(length as usize), ..Span::default() };
        let functions = [3, 4, 2, 1].map(|length| Function { code: vec![nops(length)], ..Function::default() });
        let listed = hottest(&Profile { functions: functions.into(), ..Profile::default() }, 5).functions;
        let lengths: Vec<_> = listed.iter().map(|spans| Some(spans.as_ref()?[0].len())).collect();
        assert_eq!(lengths, [Some(3), None, Some(2), None]);
    }
}
