//! Two threads on one processor and on two, with the bus and the third level changed as in the published experiment.

use std::io;

use plait_benches::row;
use plait_benches::workloads::THREADED;

use crate::experiments::{Configuration, Experiment, configuration, experiments};
use crate::{Study, cell};

const FASTER_BUS: &str = "bus.mhz=333";
const LARGER_CACHE: &str = "l3.size=16M";

fn system(machine: &'static str, processors: u32, settings: &[&str]) -> Configuration {
    let processors = format!("system.processors={processors}");
    let settings = settings.iter().copied().chain([processors.as_str()]);
    configuration(machine, "in-order", &settings.flat_map(|setting| ["--set", setting]).collect::<Vec<_>>())
}

fn rows() -> Vec<Experiment> {
    let itanium = |processors, settings| system("itanium", processors, settings);
    let itanium2 = |processors| system("itanium2", processors, &[]);
    experiments([
        ("Two processors against one, on itanium", itanium(1, &[]), itanium(2, &[]), None),
        ("The same on itanium2", itanium2(1), itanium2(2), None),
        ("itanium2 against itanium, on one processor", itanium(1, &[]), itanium2(1), Some(2.0)),
        ("The same on two", itanium(2, &[]), itanium2(2), Some(1.36)),
        ("A bus of 333 MHz against 133, on one itanium", itanium(1, &[]), itanium(1, &[FASTER_BUS]), Some(1.42)),
        ("The same on two", itanium(2, &[]), itanium(2, &[FASTER_BUS]), None),
        ("16M of L3 against 4M, on one", itanium(1, &[]), itanium(1, &[LARGER_CACHE]), Some(2.2)),
        ("The same on two", itanium(2, &[]), itanium(2, &[LARGER_CACHE]), None),
        ("Both, on one", itanium(1, &[]), itanium(1, &[FASTER_BUS, LARGER_CACHE]), Some(2.62)),
    ])
}

pub fn print(study: &mut Study) -> io::Result<()> {
    let usual = std::mem::replace(&mut study.programs, THREADED.iter().collect());
    study.heading("Two threads", &["Published for mcf"]);
    for Experiment { name, off, on, published } in rows() {
        let figures = study.speed_ups(&off, &on)?.into_iter().map(Some).chain([published]);
        row([name].into_iter().chain(figures.map(cell)));
    }
    study.programs = usual;
    Ok(())
}
