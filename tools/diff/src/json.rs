//! An outcome as JSON. The manual's page on differential testing lists the keys.

use plait_runtime::linux::Ending;
use serde_json::{Value, json};

use crate::{Divergence, Gap, Outcome, Stop};

const VERSION: u32 = 1;

impl Outcome {
    /// `reproduction` is a command for a shell, which is given only with a divergence.
    pub fn to_json(&self, command: &[String], reproduction: &str) -> String {
        let Outcome { summary, coverage, .. } = self;
        let ending = Some(summary.ending).filter(|_| self.stop.is_none() && self.divergence.is_none());
        let gap = |&(gap, count): &(Gap, u64)| json!({"kind": key(gap), "count": count, "description": gap.describe()});
        let document = json!({
            "version": VERSION,
            "command": command,
            "verdict": match self.divergence {
                Some(_) => "diverged",
                None if self.agrees() => "agrees",
                None => "inconclusive",
            },
            "ending": ending.map(|ending| match ending {
                Ending::Exit(status) => json!({"exit": status}),
                Ending::Signal(signal) => json!({"signal": signal}),
            }),
            "stopped_by": self.stop.map(|stop| if stop == Stop::Limit { "limit" } else { "signal" }),
            "processes": summary.processes,
            "comparisons": summary.comparisons,
            "instructions": self.instructions,
            "adopted_instructions": summary.adopted,
            "regions": {
                "translated": coverage.translated,
                "cached": coverage.cached,
                "compared": coverage.compared,
                "share_compared": coverage.share(),
            },
            "not_compared": summary.gaps.iter().map(gap).collect::<Value>(),
            "not_as_native": self.departures,
            "divergence": self.divergence.as_ref().map(|it| divergence(it, reproduction)),
        });
        format!("{document:#}\n")
    }
}

fn key(gap: Gap) -> &'static str {
    match gap {
        Gap::ChangedFromOutside => "changed_from_outside",
        Gap::VsyscallPage => "vsyscall_page",
        Gap::Vanished => "vanished",
    }
}

fn divergence(
    Divergence { address, is_located, place, instruction, report }: &Divergence,
    reproduction: &str,
) -> Value {
    json!({
        // Many readers would round a number this large.
        "address": format!("{address:#x}"),
        "is_located": is_located,
        "place": place,
        "instruction": instruction,
        "report": report,
        "reproduction": reproduction,
    })
}
