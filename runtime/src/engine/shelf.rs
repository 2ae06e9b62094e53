//! Keeps the interpreters' regions, and takes a thread from one to the next without the engine's lock.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use plait_frontend::ir::TraceId;
use plait_translator::Translation;
use plait_translator::machine::Machine;
use rustc_hash::FxHashMap;

use super::{Leave, Options, Tour, Watched};
use crate::cpu::Cpu;
use crate::interpret::{Interpreter, Program, ThreadState};

/// How many doors a thread remembers.
const RECENT: usize = 1 << 14;

static SHELVES: AtomicU64 = AtomicU64::new(1);

pub struct Shelf {
    interpreter: Interpreter,
    machine: Machine,
    seed: u64,
    number: u64,
    counters: MmapRaw,
    /// The newest way in at each guest address.
    doors: FxHashMap<u64, Arc<Door>>,
    bytes: usize,
    most_bytes: usize,
}

struct Region {
    program: Program,
    watched: Option<Box<Watched>>,
    retired: AtomicBool,
    /// Whether a thread may go on from it to other regions.
    chained: bool,
}

/// An entry of a region.
pub struct Door {
    address: u64,
    trace: TraceId,
    region: Arc<Region>,
    /// Cleared when the dispatcher would no longer choose it.
    is_open: AtomicBool,
}

/// A door, and what a thread that is new to its shelf must know.
pub struct Visit {
    door: Arc<Door>,
    shelf: u64,
    seed: u64,
}

/// The doors that one thread has been through, by a hash of their addresses.
#[derive(Default)]
pub struct Recent {
    shelf: u64,
    doors: Vec<Option<Arc<Door>>>,
}

impl Shelf {
    pub fn new(interpreter: Interpreter, options: &Options) -> io::Result<Shelf> {
        Ok(Shelf {
            interpreter,
            machine: options.machine.clone(),
            seed: options.seed,
            number: SHELVES.fetch_add(1, Ordering::Relaxed),
            counters: MmapOptions::new().len(options.cache_bytes / 16).no_reserve_swap().map_anon()?.into(),
            doors: FxHashMap::default(),
            bytes: 0,
            most_bytes: options.cache_bytes,
        })
    }

    pub fn counters(&self) -> Range<u64> {
        let start = self.counters.as_ptr() as u64;
        start..start + self.counters.len() as u64 / 4 * 4
    }

    /// Gives the region's doors. `entry` hears the address and position of each.
    pub fn install(
        &mut self,
        translation: &Translation,
        watched: Option<Box<Watched>>,
        chained: bool,
        mut entry: impl FnMut(u64, u64),
    ) -> Vec<Arc<Door>> {
        let program = Program::new(translation, self.interpreter, &self.machine);
        self.bytes += program.bytes();
        let region = Arc::new(Region { program, watched, retired: AtomicBool::new(false), chained });
        let mut doors = Vec::new();
        for (index, trace) in translation.code.traces.iter().enumerate() {
            let Some(address) = trace.guest.filter(|_| trace.is_entry || index == 0) else { continue };
            let (trace, region) = (TraceId(index as u32), region.clone());
            let door = Arc::new(Door { address, trace, region, is_open: AtomicBool::new(true) });
            if chained && let Some(older) = self.doors.insert(address, door.clone()) {
                older.is_open.store(false, Ordering::Relaxed);
            }
            entry(address, doors.len() as u64);
            doors.push(door);
        }
        doors
    }

    pub fn visit(&self, door: &Arc<Door>) -> Visit {
        Visit { door: door.clone(), shelf: self.number, seed: self.seed }
    }

    pub fn retire(doors: &[Arc<Door>]) {
        for door in doors {
            door.is_open.store(false, Ordering::Relaxed);
            door.region.retired.store(true, Ordering::Relaxed);
        }
    }

    pub fn is_full(&self) -> bool {
        self.bytes > self.most_bytes
    }

    pub fn clear(&mut self) {
        self.doors.drain().for_each(|(_, door)| door.is_open.store(false, Ordering::Relaxed));
        self.bytes = 0;
    }
}

fn bucket(address: u64) -> usize {
    (address ^ address >> RECENT.ilog2()) as usize % RECENT
}

impl Door {
    #[inline]
    fn enter(&self, cpu: &mut Cpu) -> Leave {
        let Region { program, watched, retired, .. } = &*self.region;
        if let Some(region) = watched
            && let Some(mut watcher) = cpu.watcher.take()
        {
            let left = watcher.watch(&Tour { region, entry: self.trace, program, retired }, cpu);
            cpu.watcher = Some(watcher);
            return left;
        }
        let left = program.run(self.trace, cpu, retired);
        left.unwrap_or_else(|deadlock| panic!("{deadlock}"))
    }
}

impl Visit {
    pub fn run(&self, cpu: &mut Cpu) -> Leave {
        if cpu.recent.shelf != self.shelf {
            cpu.recent = Recent { shelf: self.shelf, doors: vec![None; RECENT] };
            cpu.interpreter = ThreadState::seeded(self.seed);
        }
        if !self.door.region.chained {
            return self.door.enter(cpu);
        }
        let mut doors = std::mem::take(&mut cpu.recent.doors);
        doors[bucket(self.door.address)] = Some(self.door.clone());
        let mut door = &self.door;
        let left = loop {
            let left = door.enter(cpu);
            let address = cpu.regs.rip;
            let may_go_on = matches!(left, Leave::Next) && !cpu.attention.load(Ordering::Relaxed);
            match &doors[bucket(address)] {
                Some(next) if may_go_on && next.address == address && next.is_open.load(Ordering::Relaxed) => {
                    door = next
                }
                _ => break left,
            }
        };
        cpu.recent.doors = doors;
        left
    }
}
