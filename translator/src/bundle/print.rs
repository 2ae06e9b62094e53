//! Bundles as text, in the style of IA-64 assembly.

use std::fmt::{self, Display, Formatter};

use plait_frontend::ir::TraceId;

use super::{Bundle, Pipeline};
use crate::Translation;
use crate::machine::Machine;

/// Displays a translation's bundles.
pub struct Listing<'a> {
    pub translation: &'a Translation,
    pub machine: &'a Machine,
}

impl Listing<'_> {
    fn bundle(&self, bundle: &Bundle, out: &mut Formatter) -> fmt::Result {
        let code = &self.translation.code;
        let template = self.machine.templates.get(usize::from(bundle.template));
        match template {
            Some(template) => writeln!(out, "{{ .{}", template.letters())?,
            None => writeln!(out, "{{")?,
        }
        for position in 0..template.map_or(bundle.slots().count(), |template| template.slots.len()) {
            let slot = bundle.slot(position);
            match (slot.op, template) {
                (Some(op), _) => write!(out, "    {}", code.describe(&code.ops[op]))?,
                (None, Some(template)) => {
                    write!(out, "    nop.{}", template.slots[position].letter.to_ascii_lowercase())?
                }
                (None, None) => write!(out, "    nop")?,
            }
            out.write_str(if slot.has_stop { " ;;" } else { "" })?;
            match slot.op.and_then(|op| self.translation.stream_of(op)) {
                Some(stream) => writeln!(out, " // {stream}")?,
                None => writeln!(out)?,
            }
        }
        writeln!(out, "}}")
    }
}

impl Display for Listing<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Translation { code, schedules, .. } = self.translation;
        for (index, (trace, schedule)) in code.traces.iter().zip(schedules).enumerate() {
            write!(out, "{}: // ", TraceId(index as u32))?;
            if let Some(address) = trace.guest {
                write!(out, "{address:#x}, ")?;
            }
            write!(out, "{} cycle{}", schedule.cycles, if schedule.cycles == 1 { "" } else { "s" })?;
            if let Some(pipeline) = schedule.pipeline {
                write!(out, ", {pipeline}")?;
            }
            writeln!(out)?;
            for bundle in self.translation.bundles_of(index) {
                self.bundle(bundle, out)?;
            }
        }
        Ok(())
    }
}

impl Display for Pipeline {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Pipeline { interval, resource_bound, recurrence_bound, stages } = self;
        write!(out, "pipelined in {stages} stages at interval {interval}")?;
        write!(out, " (bounds: resources {resource_bound}, recurrences {recurrence_bound})")
    }
}
