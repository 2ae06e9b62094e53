//! Sweeps, timelines, chosen functions and exports.

use std::collections::HashMap;
use std::fs;

use super::{function, number, rows, simulate_kernel};
use crate::{guest, shell};

const CHASE: [&str; 3] = ["chase", "3000", "1024"];

/// What `plait sim` writes to the file that `option` names.
fn written(option: &str, options: &str, kernel: &str) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let (file, program) = (directory.path().join("written"), guest("loops_take_known_cycles"));
    let run = shell(&format!("$PLAIT sim {options} {option} {file:?} -- {program:?} {kernel}"));
    assert_eq!(run.ending, "exit 0", "{run:?}");
    fs::read(file).unwrap()
}

fn written_text(option: &str, options: &str, kernel: &str) -> String {
    String::from_utf8(written(option, options, kernel)).unwrap()
}

#[test]
fn a_sweep_gives_what_separate_runs_do_for_every_combination() {
    let swept = simulate_kernel(&["--sweep=l2.latency=5,9", "--sweep=l1d.size=16K,256K"], &CHASE);
    let found: Vec<u64> = rows(&swept, "reports").iter().map(|it| number(&function(it, "chase")["cycles"])).collect();
    let alone = |(latency, size)| {
        let settings = [format!("--set=l2.latency={latency}"), format!("--set=l1d.size={size}")];
        number(&function(&simulate_kernel(&[&settings[0], &settings[1]], &CHASE), "chase")["cycles"])
    };
    assert_eq!(found, [(5, "16K"), (5, "256K"), (9, "16K"), (9, "256K")].map(alone));
    assert!(found[1] < found[0] && found[0] < found[2], "{found:?}");
}

#[test]
fn a_sweep_is_a_table_or_csv() {
    let options = "--sweep l2.latency=5,9 --core in-order,runahead";
    let csv = written_text("-o", &format!("{options} --format csv"), "chase");
    let lines: Vec<Vec<&str>> = csv.lines().map(|line| line.split(',').collect()).collect();
    let starts: Vec<String> = lines.iter().map(|cells| cells[..2].join(" ")).collect();
    assert_eq!(starts, ["l2.latency core", "5 in-order", "5 runahead", "9 in-order", "9 runahead"]);
    assert!(lines.iter().all(|cells| cells.len() == lines[0].len()));
    let table = written_text("-o", options, "chase");
    assert_eq!(table.lines().filter(|line| line.contains("runahead")).count(), 2, "{table}");
}

#[test]
fn a_sweep_that_cannot_be_run_is_refused_before_the_guest_starts() {
    for (sweep, cause) in [
        ("l2.sise=1M", "l2.sise"),
        ("l2.size=1M,big", "big"),
        ("l2.size", "KEY="),
        ("alat.entries=8,16", "alat.entries"),
    ] {
        let run = shell(&format!("$PLAIT sim --sweep {sweep} -- echo started"));
        assert!(run.ending == "exit 125" && run.stdout.is_empty() && run.stderr.contains(cause), "{run:?}");
    }
}

#[test]
fn a_timeline_shows_each_multiplication_issue_as_the_one_before_ends() {
    let text = written_text("--timeline", "--warm-up 100K --timeline-length 70", "chain 100000");
    assert!(text.starts_with("Kanata\t0004\nC=\t"));
    let (mut now, mut retired, mut labels, mut issues) = (0, 0, HashMap::new(), Vec::new());
    for line in text.lines() {
        match line.split('\t').collect::<Vec<_>>()[..] {
            ["C", cycles] => now += cycles.parse::<u64>().unwrap(),
            ["L", id, "0", label] => assert!(labels.insert(id, label).is_none()),
            ["S", id, _, "X"] if labels[id].contains("mul") => issues.push(now),
            ["R", id, ..] => retired += usize::from(labels.contains_key(id)),
            _ => {}
        }
    }
    assert_eq!([labels.len(), retired], [70; 2]);
    assert!(issues.len() > 20 && issues.windows(2).all(|pair| pair[1] - pair[0] == 4), "{issues:?}");
}

#[test]
fn only_the_chosen_function_counts() {
    let [whole, chosen] = [&[][..], &["--only-in=cha?e"]].map(|options| simulate_kernel(options, &CHASE));
    assert_eq!(chosen["instructions"], function(&whole, "chase")["instructions"]);
    assert_eq!(rows(&chosen, "functions").len(), 1);
    assert_eq!(chosen["cycles"], function(&chosen, "chase")["cycles"]);
    let run = shell(&format!("$PLAIT sim --only-in chaise -- {:?} chase", guest("loops_take_known_cycles")));
    assert!(run.stderr.contains("chaise") && run.stderr.contains("chase"), "{run:?}");
}

#[test]
fn each_basic_block_vector_adds_up_to_the_interval() {
    let text = written_text("--bbv", "--interval 70000", "chain 100000");
    let counts = |line: &str| -> Vec<u64> {
        let pairs = line.strip_prefix('T').unwrap().split_whitespace();
        pairs.map(|pair| pair.rsplit(':').next().unwrap().parse().unwrap()).collect()
    };
    let vectors: Vec<Vec<u64>> = text.lines().map(counts).collect();
    assert_eq!(vectors.len(), 11);
    assert!(vectors[..10].iter().all(|vector| vector.iter().sum::<u64>() == 70000));
    assert_eq!(vectors[5], [70000]);
}

#[test]
fn a_champsim_trace_has_each_instruction_with_its_addresses_and_its_branch() {
    let trace = written("--champsim", "--skip 100K --limit 600", "chase 100000 64");
    let records: Vec<&[u8]> = trace.chunks(64).collect();
    assert_eq!(trace.len(), 600 * 64);
    let first_load = |record: &&[u8]| u64::from_le_bytes(record[32..40].try_into().unwrap());
    let loads: Vec<u64> = records.iter().map(first_load).filter(|&address| address != 0).collect();
    assert_eq!(loads.len(), 400);
    assert!(loads.windows(2).all(|pair| pair[1].wrapping_sub(pair[0]) % (64 * 128) == 128));
    // Only the next record shows whether a branch was taken.
    let branches: Vec<u8> = records.iter().filter(|record| record[8] == 1).map(|record| record[9]).collect();
    assert_eq!((branches.len(), &branches[..99]), (100, &[1; 99][..]));
}
