//! A timeline in the Kanata format, version 4, which the viewer Konata opens.

use std::fmt::Write;

use plait_symbols::printable;

use crate::timeline::TimedOp;

/// Konata draws an arrow to the stage whose name has an X.
const WAITING: &str = "Wait";
const EXECUTING: &str = "X";
const DONE: &str = "Done";

pub(super) fn render(ops: &[TimedOp]) -> String {
    // Each line has its cycle. Operations must begin in order, as they do on every core but that of speculative threads.
    let mut order: Vec<usize> = (0..ops.len()).collect();
    order.sort_by_key(|&index| ops[index].fetched);
    let mut ids = vec![0; ops.len()];
    order.iter().enumerate().for_each(|(id, &index)| ids[index] = id);

    let mut lines: Vec<(u64, String)> = Vec::new();
    for (id, &index) in order.iter().enumerate() {
        let TimedOp { address, text, fetched, issued, done, retired, remarks, producers } = &ops[index];
        lines.push((*fetched, format!("I\t{id}\t{index}\t0\nL\t{id}\t0\t{address:x}: {}", printable(text))));
        lines.extend((!remarks.is_empty()).then(|| (*fetched, format!("L\t{id}\t1\t{}", remarks.join(", ")))));
        for (stage, from, to) in [(WAITING, fetched, issued), (EXECUTING, issued, done), (DONE, done, retired)] {
            if from < to {
                lines.extend([(*from, format!("S\t{id}\t0\t{stage}")), (*to, format!("E\t{id}\t0\t{stage}"))]);
            }
        }
        let begun = producers.iter().filter(|&&producer| ids[producer] < id && ops[producer].retired > *fetched);
        lines.extend(begun.map(|&producer| (*fetched, format!("W\t{id}\t{}\t0", ids[producer]))));
        lines.push((*retired, format!("R\t{id}\t{index}\t0")));
    }
    lines.sort_by_key(|&(cycle, _)| cycle);

    let mut now = lines.first().map_or(0, |&(cycle, _)| cycle);
    let mut text = format!("Kanata\t0004\nC=\t{now}\n");
    for (cycle, line) in lines {
        if cycle > now {
            writeln!(text, "C\t{}", cycle - std::mem::replace(&mut now, cycle)).expect("a string grows");
        }
        writeln!(text, "{line}").expect("a string grows");
    }
    text
}
