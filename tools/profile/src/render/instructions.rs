//! Divides the cost of a span among its instructions.

use crate::record::disassemble;
use crate::schema::{Cost, Event, Events, Span};

pub(super) struct Instruction {
    pub address: u64,
    pub text: String,
    pub cost: Cost,
}

/// Their costs add up to the span's. If its code had gone, one stands for them all.
pub(super) fn of(span: &Span) -> Vec<Instruction> {
    let mut listed = disassemble(&span.machine_code(), span.address);
    let gone =
        || (span.address, format!("[{} that could not be read]", super::counted(span.length.into(), "instruction")));
    let (last_address, last_text) = listed.pop().unwrap_or_else(gone);
    let mut rest = span.cost();
    let plain = |(address, text)| Instruction { address, text, cost: take(&mut rest, span.count) };
    let mut instructions: Vec<_> = listed.into_iter().map(plain).collect();
    instructions.push(Instruction { address: last_address, text: last_text, cost: rest });
    instructions
}

/// Takes out the cost of an instruction that has no events, and so takes one cycle.
fn take(rest: &mut Cost, count: u64) -> Cost {
    let mut cost = Cost::of_instructions(count.min(rest.instructions));
    rest.instructions -= cost.instructions;
    if let Some(events) = &mut rest.events {
        let mut taken = Events::default();
        taken[Event::EstimatedCycles] = count.min(events[Event::EstimatedCycles]);
        events[Event::EstimatedCycles] -= taken[Event::EstimatedCycles];
        cost.events = Some(Box::new(taken));
    }
    cost
}
