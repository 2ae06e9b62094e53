//! The state that goes with one guest address space, and with one group of threads in it.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use super::loader::Image;
use super::signals::Actions;
use super::syscalls::{DIRECT_SYSCALLS, FileIdentity, Layout, Remains, affordable_cache};
use super::{Launch, Observer};
use crate::engine::{Engine, Options};

/// A loaded guest. It lasts as long as the host process.
pub struct Process {
    pub engine: Engine,
    pub launch: Launch,
    /// Where the guest's program was when it was loaded.
    pub executable: PathBuf,
    pub(super) executable_identity: Option<FileIdentity>,
    /// The auxiliary vector, as keys and values.
    pub auxiliary_vector: Vec<[u64; 2]>,
    pub(super) observers: Vec<Box<dyn Observer>>,
    /// Taken before the engine's address space.
    pub(super) layout: Mutex<Layout>,
    pub(super) remains: Mutex<Remains>,
    /// The guest has opened a `/proc/PID/mem`, through which writes pass write protection unseen.
    pub(super) opened_memory_file: AtomicBool,
}

impl Process {
    pub(super) fn new(
        launch: Launch,
        image: &mut Image,
        observers: Vec<Box<dyn Observer>>,
    ) -> io::Result<&'static Process> {
        let direct_syscalls =
            if observers.iter().any(|observer| observer.watches_every_syscall()) { &[] } else { DIRECT_SYSCALLS };
        let cache_bytes = affordable_cache(launch.engine.cache_bytes);
        let process = Box::leak(Box::new(Process {
            // The engine comes after the guest, so that its code cache lands within reach of the guest's data.
            engine: Engine::new(Options { direct_syscalls, cache_bytes, ..launch.engine.clone() })?,
            launch,
            executable: image.executable.clone(),
            executable_identity: FileIdentity::of(&image.executable),
            auxiliary_vector: image.auxiliary_vector.clone(),
            observers,
            layout: Mutex::new(std::mem::take(&mut image.layout)),
            remains: Mutex::default(),
            opened_memory_file: AtomicBool::new(false),
        }));
        for mapping in &image.mappings {
            process.mappings().add(mapping.range.clone(), mapping.protection, false);
        }
        process.engine.address_space().mapped_vdso(image.vdso.clone());
        for file in &image.code {
            process.notify(|observer| observer.file_mapped(process, file));
        }
        Ok(process)
    }

    pub(super) fn notify(&self, mut hook: impl FnMut(&dyn Observer)) {
        self.observers.iter().for_each(|observer| hook(observer.as_ref()));
    }

    pub(super) fn is_observed(&self) -> bool {
        !self.observers.is_empty()
    }
}

/// The threads that share a process id. A `vfork` child is a second group in its parent's [`Process`].
pub struct ThreadGroup {
    pub actions: Arc<Mutex<Actions>>,
    pub living: AtomicUsize,
    /// A thread has begun to end the group.
    pub ending: AtomicBool,
    pub borrows_memory: bool,
}

impl ThreadGroup {
    pub fn new(actions: Arc<Mutex<Actions>>, borrows_memory: bool) -> Arc<ThreadGroup> {
        Arc::new(ThreadGroup { actions, living: AtomicUsize::new(1), ending: AtomicBool::new(false), borrows_memory })
    }
}
