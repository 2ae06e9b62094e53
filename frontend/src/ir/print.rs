//! The IR's textual form.

use std::fmt::{self, Display, Formatter};

use super::{
    Access, Address, Effect, Exchanges, Exit, Op, Opcode, Operand, Pending, Region, Rotation, Target, TraceId,
};

/// Decimal when small, hexadecimal otherwise.
struct Number(i64);

impl Display for Number {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self.0 {
            -255..=255 => write!(out, "{}", self.0),
            ..-255 => write!(out, "-{:#x}", self.0.unsigned_abs()),
            _ => write!(out, "{:#x}", self.0),
        }
    }
}

impl Display for Address {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let base = self.base.map(|base| base.to_string());
        let index = self.index.map(|index| format!("{index}*{}", 1 << self.shift));
        let mut terms: Vec<String> = base.into_iter().chain(index).collect();
        if self.displacement != 0 || terms.is_empty() {
            terms.push(Number(self.displacement).to_string());
        }
        write!(out, "[{}]", terms.join("+").replace("+-", "-"))
    }
}

impl Display for Opcode {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(self.properties().name)?;
        match self {
            Opcode::ZeroExtend(from) | Opcode::SignExtend(from) => out.write_str(from.name()),
            Opcode::Set(when) | Opcode::Select(when) | Opcode::Branch(when) | Opcode::NoteIf(when) => {
                write!(out, ".{}", when.name())
            }
            Opcode::ShiftXor(shift) => write!(out, ".{}", shift.name()),
            Opcode::LaneShiftXor(shift) => write!(out, ".{}", shift.name()),
            Opcode::Packed(pair) => {
                let [first, second] = pair.opcodes();
                write!(out, ".{first}.{second}")
            }
            Opcode::String(repeat) => write!(out, ".{}", repeat.name()),
            _ => Ok(()),
        }
    }
}

impl Access {
    /// The completer that it prints as.
    pub fn suffix(self) -> &'static str {
        ["", ".lock", ".s", ".a", ".sa", ".c"][self as usize]
    }
}

impl Display for TraceId {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "t{}", self.0)
    }
}

impl Display for Exit {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        match self.target {
            Target::Trace(trace) => write!(out, "{trace}")?,
            Target::Guest(address) => write!(out, "{address:#x}")?,
            Target::Indirect => out.write_str("indirect")?,
            Target::Return => out.write_str("return")?,
            Target::Event(event) => out.write_str(event.name())?,
        }
        let Some(call) = self.call else { return Ok(()) };
        write!(out, " then {:#x}", call.return_address)?;
        if let Some(trace) = call.continuation {
            write!(out, " at {trace}")?;
        }
        Ok(())
    }
}

impl Display for Pending {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{}={}", self.guest, self.source)?;
        if self.addend == 0 { Ok(()) } else { write!(out, "{:+}", self.addend) }
    }
}

/// Everything but the exit and the site, which belong to the region.
impl Display for Op {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let operand = |operand: Operand| match operand {
            Operand::None => None,
            Operand::Reg(reg) => Some(reg.to_string()),
            Operand::Constant(value) => Some(Number(value).to_string()),
            Operand::Memory => Some(self.address.to_string()),
        };
        let named = |reg: Option<_>| operand(Operand::Reg(reg?));
        let list = |items: &[Option<String>]| items.iter().flatten().cloned().collect::<Vec<_>>().join(", ");
        let bare_address = self.opcode.has_bare_address().then(|| self.address.to_string());
        let outputs = list(&[operand(self.dst), named(self.dst2), named(self.flags_out)]);
        let third = match (Exchanges::of(self), Rotation::of(self)) {
            (Some(exchanges), _) => Some(exchanges.to_string()),
            (_, Some(rotation)) => Some(rotation.to_string()),
            _ => operand(self.c),
        };
        let has_fourth = matches!(self.opcode, Opcode::Vector(operation) if operation.form().has_fourth_source());
        let fourth = has_fourth.then(|| self.immediate.to_string());
        let mask = self
            .mask
            .map(|mask| format!("{}({}.{})", if mask.zeroing { "zero" } else { "merge" }, mask.reg(), 8 * mask.lane));
        let broadcast = self.broadcast.then(|| format!("broadcast({})", 8 * u32::from(self.address.bytes)));
        let rounding = self.rounding.map(|rounding| format!("round({})", rounding.name()));
        let [a, b, flags] = [operand(self.a), operand(self.b), named(self.flags_in)];
        let inputs = list(&[a, b, third, fourth, bare_address, flags, mask, broadcast, rounding]);

        if let Some(guard) = self.guard {
            write!(out, "({guard}) ")?;
        }
        write!(out, "{}", self.opcode)?;
        if self.effect() != Effect::Control || self.a != Operand::None {
            write!(out, ".{}", self.size.name())?;
        }
        out.write_str(self.access.suffix())?;
        if !outputs.is_empty() {
            write!(out, " {outputs} =")?;
        }
        if inputs.is_empty() { Ok(()) } else { write!(out, " {inputs}") }
    }
}

impl Region {
    /// One of this region's operations, with its exit and the writes that are pending if it faults.
    pub fn describe(&self, op: &Op) -> String {
        let mut text = op.to_string();
        if let Some(exit) = op.exit {
            text += &format!(" -> {}", self[exit]);
        }
        let pending: Vec<String> = self.pending_at(op.site).iter().map(Pending::to_string).collect();
        if op.may_fault() && !pending.is_empty() {
            text += &format!(" <{}>", pending.join(" "));
        }
        text
    }
}

impl Display for Region {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        for (index, trace) in self.traces.iter().enumerate() {
            write!(out, "{}:", TraceId(index as u32))?;
            if let Some(address) = trace.guest {
                write!(out, " // {address:#x}")?;
            }
            writeln!(out)?;
            for op in self.ops_of(trace) {
                writeln!(out, "    {}", self.describe(op))?;
            }
        }
        Ok(())
    }
}
