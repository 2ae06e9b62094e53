//! Makes a region count its instructions off [`Reg::BUDGET`], so that any engine can stop near a given one.

use crate::form::{InstructionMap, MapEntry, leave_before};
use crate::ir::{Address, Bank, Event, Exit, Op, Opcode, Reg, Region, Size, Target};

impl Reg {
    /// How many more instructions may run.
    #[deprecated = "give the thread's clock a deadline"]
    pub const BUDGET: Reg = Reg::from_index(31);
}

/// The budget is looked at only between traces, so it can be overdrawn, but not by this much.
#[deprecated = "the clock stops a thread exactly"]
pub const GREATEST_OVERDRAFT: u64 = 1024;

/// Instructions are charged at the next exit, so a fault or a signal before it loses a few.
#[deprecated = "give the thread's clock a deadline"]
pub fn charge_budget(region: &mut Region, itinerary: &InstructionMap) {
    let ops = std::mem::take(&mut region.ops);
    for (index, waypoints) in itinerary.iter().enumerate() {
        let (trace, start) = (region.traces[index].clone(), region.ops.len() as u32);
        let body = &ops[trace.ops.start as usize..trace.ops.end as usize];
        let (counter, body) = body.split_at(usize::from(body[0].opcode == Opcode::CountDown));
        region.ops.extend(counter);
        if let Some(address) = trace.guest {
            let sign = Bank::Integer.reg(Bank::Integer.first_temporary());
            region.ops.push(Op { site: body[0].site, ..Op::new(Opcode::SignFill, Size::B64).to(sign).b(Reg::BUDGET) });
            let check = Op::new(Opcode::BranchIfDifferent, Size::B64).a(sign).b(0);
            leave_before(address, check, Exit::to(Target::Event(Event::Overdrawn)), region);
        }
        let mut stretches = waypoints.split(|waypoint| matches!(waypoint, MapEntry::Exit { .. })).skip(counter.len());
        for &op in body {
            if let Some(stretch) = op.exit.and_then(|_| stretches.next()).filter(|stretch| !stretch.is_empty()) {
                let less = Address::new(Reg::BUDGET, -(stretch.len() as i64), 0);
                region.ops.push(Op { site: op.site, ..Op::new(Opcode::Lea, Size::B64).to(Reg::BUDGET).at(less) });
            }
            region.ops.push(op);
        }
        region.traces[index].ops = start..region.ops.len() as u32;
    }
}
