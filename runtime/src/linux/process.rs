//! The state that goes with one guest address space, and with one group of threads in it.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use super::cached_objects::{CachedObjects, PlacedObject};
use super::loader::Image;
use super::signals::Actions;
use super::syscalls::{
    AddressLayout, ChildMemory, DIRECT_SYSCALLS, FileIdentity, FixedLayout, OpenMaps, affordable_cache,
};
use super::{Launch, Tool, Tools, allocator, on_refused_write};
use crate::dispatcher::{Dispatcher, Needs, Options, Pause};

/// A loaded guest. It lasts as long as the host process.
pub struct Process {
    #[deprecated = "use `dispatcher()`"]
    pub engine: Dispatcher,
    pub launch: Launch,
    /// Where the guest's program was when it was loaded.
    pub executable: PathBuf,
    pub(super) executable_identity: Option<FileIdentity>,
    /// The auxiliary vector, as keys and values.
    pub auxiliary_vector: Vec<[u64; 2]>,
    pub(super) tools: Tools,
    /// Taken before the dispatcher's address space.
    pub(super) layout: Mutex<AddressLayout>,
    pub(super) child_memory: Mutex<ChildMemory>,
    /// The guest has opened a `/proc/PID/mem`, through which writes pass write protection unseen.
    pub(super) opened_memory_file: AtomicBool,
    /// Taken before the layout.
    pub(super) open_maps: OpenMaps,
    pub(super) is_filtered: AtomicBool,
    pub(super) cached_objects: CachedObjects,
}

impl Process {
    pub(super) fn new(
        launch: Launch,
        image: &mut Image,
        tools: Tools,
        cached_objects: CachedObjects,
    ) -> io::Result<&'static Process> {
        let cache_bytes = affordable_cache(launch.engine.cache_bytes);
        let options = Options { direct_syscalls: DIRECT_SYSCALLS, cache_bytes, ..launch.engine.clone() };
        // The dispatcher comes after the guest, so that the kernel puts its code cache within reach of the guest's data.
        let cache_address = if launch.deterministic { FixedLayout::CODE_CACHE } else { 0 };
        #[allow(deprecated)]
        let process: &Process = Box::leak(Box::new(Process {
            engine: Dispatcher::with_hooks(options, tools.hooks(), cache_address)?,
            launch,
            executable: image.executable.clone(),
            executable_identity: FileIdentity::of(&image.executable),
            auxiliary_vector: image.auxiliary_vector.clone(),
            tools,
            layout: Mutex::new(std::mem::take(&mut image.layout)),
            child_memory: Mutex::default(),
            opened_memory_file: AtomicBool::new(false),
            open_maps: OpenMaps::default(),
            is_filtered: AtomicBool::new(false),
            cached_objects,
        }));
        if let Some(driver) = process.tools.driver().filter(|driver| driver.needs().contains(Needs::PAGE_PROTECTION)) {
            on_refused_write(|address| driver.allow_write(address));
        }
        if process.tools.driver().is_some() {
            // A driver may have threads of its own.
            allocator::expect_threads();
        }
        for mapping in &image.mappings {
            process.mappings().add(mapping.range.clone(), mapping.attributes);
        }
        process.dispatcher().address_space().mapped_vdso(image.vdso.clone());
        let attach = |object: PlacedObject| object.attach(&mut process.dispatcher().address_space());
        let blocks: Vec<_> = image.cached.drain(..).filter_map(attach).collect();
        for file in &image.code {
            process.notify(|tool| tool.file_mapped(process, file));
        }
        blocks.iter().for_each(|blocks| process.report_loaded(blocks));
        Ok(process)
    }

    #[allow(deprecated)]
    pub fn dispatcher(&self) -> &Dispatcher {
        &self.engine
    }

    pub(super) fn notify(&self, hook: impl FnMut(&dyn Tool)) {
        self.tools.iter().for_each(hook);
    }

    pub(super) fn has_tools(&self) -> bool {
        self.tools.iter().next().is_some()
    }

    /// Has `tools` report. Other threads are held for as long as the result exists.
    pub(crate) fn report_to(&self, tools: &Tools) -> Option<Pause<'_>> {
        if !tools.have_counters() {
            return None;
        }
        let pause = self.dispatcher().pause();
        let counts = pause.counts();
        for tool in tools.iter() {
            tool.report(self, &counts);
        }
        pause.release_other_processes();
        Some(pause)
    }
}

/// The threads that share a process id. A `vfork` child is a second group in its parent's [`Process`].
pub struct ThreadGroup {
    pub actions: Arc<Mutex<Actions>>,
    pub living: AtomicUsize,
    /// A thread has begun to end the group.
    pub ending: AtomicBool,
    pub shares_parent_memory: bool,
}

impl ThreadGroup {
    pub fn new(actions: Arc<Mutex<Actions>>, shares_parent_memory: bool) -> Arc<ThreadGroup> {
        Arc::new(ThreadGroup {
            actions,
            living: AtomicUsize::new(1),
            ending: AtomicBool::new(false),
            shares_parent_memory,
        })
    }
}
